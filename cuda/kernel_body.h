/* What one thread of the kernel does, in C++. The tests compile the same text for the CPU and loop
 * over the grid, so it may use no barrier, shared memory or warp operation. */
#ifndef KVTIER_CUDA_KERNEL_BODY_H
#define KVTIER_CUDA_KERNEL_BODY_H

#include "kernel.h"

#include <stdint.h>

#ifdef __CUDACC__
#define KVI_DEVICE_CODE __device__ __forceinline__
#else
#define KVI_DEVICE_CODE inline
#endif

struct alignas(16) kvi_word16 {
    uint64_t low, high;
};

/* Neighbouring lanes take neighbouring words, so a warp's accesses coalesce. Returns the bytes
 * that whole words covered. */
template <typename Word>
KVI_DEVICE_CODE size_t kvi_copy_words(void *dst, const void *src, size_t bytes, unsigned lane) {
    const size_t lanes = KVI_WARP_LANES;
    const size_t words = bytes / sizeof(Word);
    Word *to = static_cast<Word *>(dst);
    const Word *from = static_cast<const Word *>(src);
    size_t i = lane;
    /* Four reads before the first write: the host link's latency is hidden by reads in flight. */
    for (; i + 3 * lanes < words; i += 4 * lanes) {
        const Word a = from[i];
        const Word b = from[i + lanes];
        const Word c = from[i + 2 * lanes];
        const Word d = from[i + 3 * lanes];
        to[i] = a;
        to[i + lanes] = b;
        to[i + 2 * lanes] = c;
        to[i + 3 * lanes] = d;
    }
    for (; i < words; i += lanes) to[i] = from[i];
    return words * sizeof(Word);
}

KVI_DEVICE_CODE void kvi_copy_piece(char *dst, const char *src, size_t bytes, unsigned lane) {
    const uintptr_t low_bits = reinterpret_cast<uintptr_t>(dst) | reinterpret_cast<uintptr_t>(src);
    size_t done = 0;
    if (low_bits % sizeof(kvi_word16) == 0) {
        done = kvi_copy_words<kvi_word16>(dst, src, bytes, lane);
    } else if (low_bits % sizeof(uint32_t) == 0) {
        done = kvi_copy_words<uint32_t>(dst, src, bytes, lane);
    }
    for (size_t i = done + lane; i < bytes; i += KVI_WARP_LANES) dst[i] = src[i];
}

/* A warp copies one piece at a time. `threads` is a multiple of the warp's size. */
KVI_DEVICE_CODE void kvi_kernel_body(const kvi_copy_list &list, unsigned block, unsigned blocks,
                                     unsigned thread, unsigned threads) {
    const size_t warps = static_cast<size_t>(blocks) * (threads / KVI_WARP_LANES);
    /* Pieces are dealt across the blocks first, so that a short list still uses every SM. */
    const size_t warp = static_cast<size_t>(thread / KVI_WARP_LANES) * blocks + block;
    for (size_t i = warp; i < list.count; i += warps) {
        kvi_copy_piece(static_cast<char *>(list.dsts[i]), static_cast<const char *>(list.srcs[i]),
                       list.sizes[i], thread % KVI_WARP_LANES);
    }
}

#endif
