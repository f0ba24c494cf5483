/* The copy loops of the CPU device. */
#ifndef KVI_CPU_COPY_H
#define KVI_CPU_COPY_H

#include "transfer/device.h"

/* Copies every piece. The bytes are ordered before any later store of the calling thread. */
typedef void kvi_copy_fn(const kvi_piece *pieces, size_t count, kvi_direction direction);

/* memcpy for each piece: runs anywhere, and is the reference for the fast loop. */
kvi_copy_fn kvi_copy_portable;

/* The loop of AVX2 streaming stores, or NULL where this processor cannot run it. */
kvi_copy_fn *kvi_copy_streaming(void);

#endif
