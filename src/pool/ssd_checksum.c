#include "pool/ssd_checksum.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

_Static_assert(XXH_VERSION_NUMBER >= 800, "XXH3's results are stable only from xxHash 0.8.0");

uint64_t kvi_payload_hash_portable(const void *data, size_t bytes) {
    return XXH3_64bits(data, bytes);
}

uint64_t kvi_payload_hash(const void *data, size_t bytes) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2")) return kvi_payload_hash_avx2(data, bytes);
#endif
    return kvi_payload_hash_portable(data, bytes);
}
