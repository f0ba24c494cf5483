/* A second copy of XXH3, compiled for AVX2 whatever the build's flags are. */
#include "pool/ssd_checksum.h"

#ifdef __x86_64__
/* What xxhash.h includes must come before the pragma. */
#include <assert.h>
#include <immintrin.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC target("avx2")
#endif

#define XXH_INLINE_ALL
#define XXH_VECTOR 2 /* XXH_AVX2 */
#include <xxhash.h>

uint64_t kvi_payload_hash_avx2(const void *data, size_t bytes) {
    return XXH3_64bits(data, bytes);
}

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
