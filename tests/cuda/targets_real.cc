// The conformance suite's targets on this machine as it is: the CPU, and a GPU if there is one.
#include "rig.h"

#include <cstdlib>

#ifdef KVTIER_TEST_CUDA
#include <cuda_runtime_api.h>
#endif

std::vector<Target> targets() {
    return {{"cpu", KVT_DEVICE_CPU},
            {"gpu_auto", KVT_DEVICE_CUDA, KVT_COPY_AUTO},
            {"gpu_batch", KVT_DEVICE_CUDA, KVT_COPY_BATCH},
            {"gpu_kernel", KVT_DEVICE_CUDA, KVT_COPY_KERNEL},
            {"gpu_loop", KVT_DEVICE_CUDA, KVT_COPY_LOOP}};
}

std::string prepare(const Target &target) {
    if (target.device == KVT_DEVICE_CPU) return "";
#ifdef KVTIER_TEST_CUDA
    setenv("KVTIER_CUDA_MODULE", KVTIER_TEST_BUILD "/" KVI_CUDA_MODULE, 1);
    int gpus = 0;
    const cudaError_t error = cudaGetDeviceCount(&gpus);
    if (error == cudaErrorStubLibrary || error == cudaErrorInsufficientDriver ||
        error == cudaErrorNoDevice) {
        return std::string("no GPU: ") + cudaGetErrorString(error);
    }
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
    return "the real driver is not run under a sanitizer: use the program of make build-tests";
#else
    return ""; // any other error is the test's to report
#endif
#else
    return "no GPU: built without CUDA";
#endif
}
