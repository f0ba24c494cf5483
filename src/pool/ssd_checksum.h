/* XXH3-64 of a payload, with the widest instructions that this processor has. */
#ifndef KVI_SSD_CHECKSUM_H
#define KVI_SSD_CHECKSUM_H

#include <stddef.h>
#include <stdint.h>

uint64_t kvi_payload_hash(const void *data, size_t bytes);

/* The two paths, which give equal results. The second needs AVX2, and exists on x86-64 only. */
uint64_t kvi_payload_hash_portable(const void *data, size_t bytes);
uint64_t kvi_payload_hash_avx2(const void *data, size_t bytes);

#endif
