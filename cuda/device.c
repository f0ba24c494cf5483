/* Opening and closing the CUDA device, and its fences. */
#include <stdio.h>
#include <stdlib.h>

#include "gpu.h"

enum { FENCES_AT_START = 16, BATCH_SINCE_VERSION = 12080 };

/* ---- Fences ---- */

static kvt_status make_fence(kvi_gpu *gpu, kvi_fence **made) {
    cudaEvent_t event;
    KVI_TRY(kvi_check(gpu, cudaEventCreateWithFlags(&event, cudaEventDisableTiming),
                      "cudaEventCreateWithFlags"));
    kvi_fence *fence = calloc(1, sizeof *fence);
    if (!fence) {
        kvi_check_undo(gpu, cudaEventDestroy(event), "cudaEventDestroy");
        return kvi_no_memory("a fence");
    }
    fence->event = event;
    pthread_mutex_lock(&gpu->mutex);
    fence->next_made = gpu->made_fences;
    gpu->made_fences = fence;
    pthread_mutex_unlock(&gpu->mutex);
    *made = fence;
    return KVT_OK;
}

static void drop_fence(kvi_device *device, kvi_fence *fence) {
    kvi_gpu *gpu = (kvi_gpu *)device;
    if (!fence) return;
    pthread_mutex_lock(&gpu->mutex);
    fence->next_free = gpu->free_fences;
    gpu->free_fences = fence;
    pthread_mutex_unlock(&gpu->mutex);
}

static kvt_status record_fence(kvi_gpu *gpu, cudaStream_t stream, kvi_fence **recorded) {
    KVI_TRY(kvi_check_stream(gpu, stream));
    pthread_mutex_lock(&gpu->mutex);
    kvi_fence *fence = gpu->free_fences;
    if (fence) gpu->free_fences = fence->next_free;
    uint64_t serial = ++gpu->fence_serial;
    pthread_mutex_unlock(&gpu->mutex);
    if (!fence) KVI_TRY(make_fence(gpu, &fence));

    cudaError_t error = cudaEventRecord(fence->event, stream);
    if (error != cudaSuccess) {
        drop_fence(&gpu->base, fence); /* its event still says "done", from its last use */
        if (error != cudaErrorInvalidResourceHandle)
            return kvi_check(gpu, error, "cudaEventRecord");
        return kvi_fail(KVT_INVALID, "the stream is not one of GPU %d", gpu->index);
    }
    fence->serial = serial;
    *recorded = fence;
    return KVT_OK;
}

static kvt_status take_fence(kvi_device *device, void *stream, kvi_fence **fence, kvi_why *why) {
    kvi_gpu *gpu = (kvi_gpu *)device;
    kvi_visit visit;
    KVI_TRY(kvi_tell(kvi_enter(gpu, &visit), why));
    kvt_status status = record_fence(gpu, stream, fence);
    kvi_leave(gpu, &visit);
    return kvi_tell(status, why);
}

/* ---- Opening ---- */

static kvt_status find_gpu(kvi_gpu *gpu, int *driver) {
    int count = 0;
    KVI_TRY(kvi_check(gpu, cudaDriverGetVersion(driver), "cudaDriverGetVersion"));
    cudaError_t error = cudaGetDeviceCount(&count);
    if (error == cudaErrorStubLibrary) {
        return kvi_fail(KVT_DEVICE, "no NVIDIA driver: libcuda.so.1 is the toolkit's stub");
    }
    if (error == cudaErrorInsufficientDriver && *driver == 0) {
        return kvi_fail(KVT_DEVICE, "no NVIDIA driver is installed (libcuda.so.1 was not found)");
    }
    if (error == cudaErrorInsufficientDriver) {
        return kvi_fail(KVT_DEVICE,
                        "the NVIDIA driver is for CUDA %d.%d, and kvtier was built for "
                        "CUDA %d",
                        *driver / 1000, *driver % 1000 / 10, CUDART_VERSION / 1000);
    }
    if (error == cudaErrorNoDevice) {
        return kvi_fail(KVT_DEVICE, "the NVIDIA driver shows no GPU; check CUDA_VISIBLE_DEVICES");
    }
    KVI_TRY(kvi_check(gpu, error, "cudaGetDeviceCount"));
    if (gpu->index < 0 || gpu->index >= count) {
        return kvi_fail(KVT_DEVICE, "there is no GPU %d: the driver shows %d", gpu->index, count);
    }
    return KVT_OK;
}

static kvt_status attribute(kvi_gpu *gpu, enum cudaDeviceAttr which, int *value) {
    return kvi_check(gpu, cudaDeviceGetAttribute(value, which, gpu->index),
                     "cudaDeviceGetAttribute");
}

static kvt_status learn_abilities(kvi_gpu *gpu, int driver) {
    int can_register = 0, same_address = 0;
    KVI_TRY(attribute(gpu, cudaDevAttrHostRegisterSupported, &can_register));
    KVI_TRY(attribute(gpu, cudaDevAttrCanUseHostPointerForRegisteredMem, &same_address));
    if (!can_register) return kvi_fail(KVT_DEVICE, "GPU %d cannot pin host memory", gpu->index);
#if CUDART_VERSION >= 12020
    /* Older drivers do not know the attribute. */
    if (attribute(gpu, cudaDevAttrHostNumaId, &gpu->base.numa_node) != KVT_OK) {
        gpu->base.numa_node = -1;
    }
#endif

    const char *no_batch = NULL;
    if (!same_address) no_batch = "this system gives pinned memory another address on the GPU";
    if (driver < BATCH_SINCE_VERSION) no_batch = "the driver is older than CUDA 12.8";
    if (CUDART_VERSION < BATCH_SINCE_VERSION) no_batch = "kvtier was built with CUDA before 12.8";
    gpu->has_batch = !no_batch;
    if (no_batch && gpu->config->copy_path == KVT_COPY_BATCH) {
        return kvi_fail(KVT_UNSUPPORTED, "no batch copies: %s", no_batch);
    }
    return KVT_OK;
}

static kvt_status make_lane(kvi_gpu *gpu, kvi_direction direction) {
    kvi_lane *lane = &gpu->lanes[direction];
    lane->gpu = gpu;
    lane->direction = direction;
    KVI_TRY(kvi_check(gpu, cudaStreamCreateWithFlags(&lane->stream, cudaStreamNonBlocking),
                      "cudaStreamCreateWithFlags"));
    for (size_t i = 0; i < KVI_FLIGHTS; i++) {
        kvi_flight *flight = &lane->flights[i];
        unsigned flags = cudaEventDisableTiming | cudaEventBlockingSync;
        flight->list = kvi_list_at((char *)gpu->lists +
                                   ((size_t)direction * KVI_FLIGHTS + i) * KVI_LIST_BYTES);
        KVI_TRY(kvi_check(gpu, cudaEventCreateWithFlags(&flight->event, flags),
                          "cudaEventCreateWithFlags"));
    }
    return KVT_OK;
}

static kvt_status make_resources(kvi_gpu *gpu) {
    unsigned flags = cudaHostAllocPortable | cudaHostAllocMapped;
    KVI_TRY(kvi_check(gpu, cudaHostAlloc(&gpu->lists, KVI_LIST_BYTES * 2 * KVI_FLIGHTS, flags),
                      "cudaHostAlloc"));
    KVI_TRY(make_lane(gpu, KVI_TO_DEVICE));
    KVI_TRY(make_lane(gpu, KVI_TO_HOST));
    for (int i = 0; i < FENCES_AT_START; i++) {
        kvi_fence *fence;
        KVI_TRY(make_fence(gpu, &fence));
        drop_fence(&gpu->base, fence);
    }
    return KVT_OK;
}

/* A kernel is loaded at its first launch, which may wait for every other kernel. Better now than
 * while one of the engine's is spinning for its peers. */
static kvt_status load_kernel(kvi_gpu *gpu) {
    cudaStream_t stream = gpu->lanes[KVI_TO_DEVICE].stream;
    cudaError_t error = kvi_launch(&(kvi_copy_list){0}, 1, stream);
    if (error == cudaErrorNoKernelImageForDevice || error == cudaErrorUnsupportedPtxVersion) {
        if (gpu->config->copy_path != KVT_COPY_KERNEL) return KVT_OK;
        return kvi_fail(KVT_UNSUPPORTED,
                        "no copy kernel: it was not built for GPU %d's "
                        "architecture; set KVTIER_CUDA_ARCHITECTURES",
                        gpu->index);
    }
    KVI_TRY(kvi_check(gpu, error, "cudaLaunchKernel"));
    gpu->has_kernel = true;
    return kvi_check(gpu, cudaStreamSynchronize(stream), "cudaStreamSynchronize");
}

static const char *paths_in_use(const kvi_gpu *gpu) {
    static const char *const forced[] = {
        [KVT_COPY_BATCH] = "batch", [KVT_COPY_KERNEL] = "kernel", [KVT_COPY_LOOP] = "loop"};
    if (gpu->config->copy_path != KVT_COPY_AUTO) return forced[gpu->config->copy_path];
    if (gpu->has_batch) return gpu->has_kernel ? "batch and kernel" : "batch";
    return gpu->has_kernel ? "loop and kernel" : "loop";
}

static kvt_status set_up(kvi_gpu *gpu) {
    int driver = 0;
    struct cudaDeviceProp properties;
    KVI_TRY(find_gpu(gpu, &driver));
    KVI_TRY(kvi_adopt_thread(gpu));
    KVI_TRY(kvi_find_context(gpu));
    KVI_TRY(learn_abilities(gpu, driver));
    KVI_TRY(kvi_check(gpu, cudaGetDeviceProperties(&properties, gpu->index),
                      "cudaGetDeviceProperties"));
    KVI_TRY(make_resources(gpu));
    KVI_TRY(load_kernel(gpu));
    snprintf(gpu->base.name, sizeof gpu->base.name,
             "%.48s (GPU %d, driver for CUDA %d.%d), %s copies", properties.name, gpu->index,
             driver / 1000 % 100, driver % 1000 / 10, paths_in_use(gpu));
    return kvi_lanes_start(gpu);
}

static void destroy_resources(kvi_gpu *gpu) {
    for (const kvi_fence *fence = gpu->made_fences; fence; fence = fence->next_made) {
        kvi_check_undo(gpu, cudaEventDestroy(fence->event), "cudaEventDestroy");
    }
    for (const kvi_lane *lane = gpu->lanes; lane < gpu->lanes + 2; lane++) {
        for (size_t i = 0; i < KVI_FLIGHTS && lane->flights[i].event; i++) {
            kvi_check_undo(gpu, cudaEventDestroy(lane->flights[i].event), "cudaEventDestroy");
        }
        if (lane->stream) kvi_check_undo(gpu, cudaStreamDestroy(lane->stream), "cudaStreamDestroy");
    }
    kvi_check_undo(gpu, cudaFreeHost(gpu->lists), "cudaFreeHost");
}

static void close_gpu(kvi_device *device) {
    kvi_gpu *gpu = (kvi_gpu *)device;
    kvi_visit visit;
    kvi_lanes_stop(gpu);
    if (gpu->lists && kvi_enter(gpu, &visit) == KVT_OK) {
        destroy_resources(gpu);
        kvi_leave(gpu, &visit);
    }
    for (kvi_fence *fence = gpu->made_fences, *next; fence; fence = next) {
        next = fence->next_made;
        free(fence);
    }
    pthread_cond_destroy(&gpu->changed);
    pthread_mutex_destroy(&gpu->mutex);
    free(gpu->chunks);
    free(gpu);
}

static const kvi_cuda_ops ops = {
    .device = {.alloc = kvi_gpu_alloc,
               .release = kvi_gpu_release,
               .pin = kvi_gpu_pin,
               .unpin = kvi_gpu_unpin,
               .owns = kvi_gpu_owns,
               .fence = take_fence,
               .drop_fence = drop_fence,
               .submit = kvi_gpu_submit,
               .failure = kvi_gpu_failure,
               .close = close_gpu},
#ifdef KVI_HAVE_NCCL
    .link = &kvi_nccl_link,
#endif
};

typedef struct opening {
    kvi_gpu *gpu;
    kvi_why *why;
    kvt_status status;
} opening;

static void *run_set_up(void *argument) {
    opening *job = argument;
    job->status = kvi_tell(set_up(job->gpu), job->why);
    return NULL;
}

kvt_status kvi_cuda_open(const kvi_device_params *params, kvi_device **device, kvi_why *why) {
    if (params->abi != KVI_DEVICE_ABI) {
        kvi_set_error("%s belongs to another version of kvtier", KVI_CUDA_MODULE);
        return kvi_tell(KVT_UNSUPPORTED, why);
    }
    kvi_gpu *gpu = malloc(sizeof *gpu);
    if (!gpu) return kvi_tell(kvi_no_memory("the CUDA device"), why);
    *gpu = (kvi_gpu){.base = {.ops = &ops.device, .kind = KVT_DEVICE_CUDA, .numa_node = -1},
                     .config = params->config,
                     .index = params->index,
                     .mutex = PTHREAD_MUTEX_INITIALIZER,
                     .changed = PTHREAD_COND_INITIALIZER};

    /* On a thread of its own, because it calls cudaSetDevice. */
    opening job = {.gpu = gpu, .why = why};
    pthread_t thread;
    kvt_status status = kvi_tell(kvi_thread_start(&thread, "kvt-cuda-open", run_set_up, &job), why);
    if (status == KVT_OK) {
        pthread_join(thread, NULL);
        status = job.status;
    }
    if (status != KVT_OK) {
        close_gpu(&gpu->base);
        return status;
    }
    *device = &gpu->base;
    return KVT_OK;
}
