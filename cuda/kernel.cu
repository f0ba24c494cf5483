/* The only file that nvcc compiles. The launches are made from C. */
#include "kernel_body.h"

extern "C" __global__ void __launch_bounds__(KVI_KERNEL_THREADS, 1)
    kvi_copy_pieces(const kvi_copy_list list) {
    kvi_kernel_body(list, blockIdx.x, gridDim.x, threadIdx.x, blockDim.x);
}

const void *kvi_cuda_kernel(void) {
    return reinterpret_cast<const void *>(kvi_copy_pieces);
}
