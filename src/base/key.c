/* Making keys. What is hashed here is part of the stored format, and never changes. */
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/util.h"

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "keys and stores are little-endian");

/* Seeds keep the kinds of input apart. Fields use their own number, from 1. */
enum { SEED_TOKENS = 0, SEED_LINK = 1 << 16 };

static kvt_key hash(const void *data, size_t bytes, uint64_t seed) {
    XXH128_hash_t sum = XXH3_128bits_withSeed(data, bytes, seed);
    return (kvt_key){sum.low64, sum.high64};
}

/* Content is hashed on its own and then linked to its parent: the processor overlaps the long
 * hashes of successive blocks, and only this short one waits for the one before. */
static inline kvt_key link_to(kvt_key parent, kvt_key content) {
    kvt_key both[2] = {parent, content};
    XXH128_hash_t sum = XXH3_128bits_withSeed(both, sizeof both, SEED_LINK);
    return (kvt_key){sum.low64, sum.high64};
}

kvt_key kvt_key_with(kvt_key base, kvt_field field, const void *data, size_t bytes) {
    if (!data) bytes = 0;
    kvt_key label = {(uint64_t)field, bytes};
    return link_to(link_to(base, label), hash(data ? data : "", bytes, (uint64_t)field));
}

/* Inlined with a constant size, XXH3 sheds its branches on length. */
__attribute__((always_inline)) static inline void
chain(kvt_key parent, const uint32_t *tokens, size_t blocks, size_t block_tokens, kvt_key *keys) {
    for (size_t i = 0; i < blocks; i++, tokens += block_tokens) {
        XXH128_hash_t sum =
            XXH3_128bits_withSeed(tokens, block_tokens * sizeof *tokens, SEED_TOKENS);
        keys[i] = parent = link_to(parent, (kvt_key){sum.low64, sum.high64});
    }
}

__attribute__((flatten)) kvt_status kvt_keys_from_tokens(kvt_key parent, const uint32_t *tokens,
                                                         size_t n_tokens, uint32_t block_tokens,
                                                         kvt_key *keys) {
    if (block_tokens == 0) return kvi_fail(KVT_INVALID, "block_tokens is 0");
    size_t blocks = n_tokens / block_tokens;
    if (blocks && (!tokens || !keys)) return kvi_fail(KVT_INVALID, "tokens or keys is NULL");
    if (block_tokens == 16)
        chain(parent, tokens, blocks, 16, keys);
    else
        chain(parent, tokens, blocks, block_tokens, keys);
    return KVT_OK;
}

kvt_status kvt_keys_from_hashes(kvt_key space, const void *hashes, size_t hash_bytes,
                                size_t n_hashes, kvt_key *keys) {
    if (hash_bytes < sizeof(kvt_key))
        return kvi_fail(KVT_INVALID, "hashes of %zu bytes are too short: 16 is the least",
                        hash_bytes);
    if (n_hashes && (!hashes || !keys)) return kvi_fail(KVT_INVALID, "hashes or keys is NULL");
    for (size_t i = 0; i < n_hashes; i++) {
        kvt_key tail;
        memcpy(&tail, (const char *)hashes + (i + 1) * hash_bytes - sizeof tail, sizeof tail);
        keys[i] = (kvt_key){tail.lo ^ space.lo, tail.hi ^ space.hi};
    }
    return KVT_OK;
}
