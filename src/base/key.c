/* Making keys. What is hashed here is part of the stored format, and never changes. */
#if defined __GNUC__ && !defined __clang__
/* These two passes reorder XXH3's wide multiplications until their results spill. */
#pragma GCC optimize("no-tree-ter", "no-tree-reassoc")
#endif

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/util.h"

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "keys and stores are little-endian");

/* Seeds keep the kinds of input apart. Fields use their own number, from 1. */
enum { SEED_TOKENS = 0, SEED_LINK = 1 << 16 };
enum { USUAL_BLOCK_TOKENS = 16 };

static kvt_key hash(const void *data, size_t bytes, uint64_t seed) {
    XXH128_hash_t sum = XXH3_128bits_withSeed(data, bytes, seed);
    return (kvt_key){sum.low64, sum.high64};
}

static kvt_key link_to(kvt_key parent, kvt_key content) {
    kvt_key both[2] = {parent, content};
    return hash(both, sizeof both, SEED_LINK);
}

kvt_key kvt_key_with(kvt_key base, kvt_field field, const void *data, size_t bytes) {
    if (!data) bytes = 0;
    kvt_key label = {(uint64_t)field, bytes};
    return link_to(link_to(base, label), hash(data ? data : "", bytes, (uint64_t)field));
}

/* The usual block is one hash of its parent and its tokens. Inlined with a constant size, XXH3
 * sheds its branches, and needs the parent last, so that successive blocks overlap. */
__attribute__((flatten, noinline)) static void chain_usual(kvt_key parent, const uint32_t *tokens,
                                                           size_t blocks, kvt_key *keys) {
    const void *secret = XXH3_kSecret;
    for (kvt_key *end = keys + blocks; keys < end; keys++, tokens += USUAL_BLOCK_TOKENS) {
        /* The default secret, hidden from the compiler: reading it beats 64-bit immediates. */
        __asm__ volatile("" : "+r"(secret));
        /* Word by word, so that the compiler sees through the copy and makes none. */
        uint64_t block[2 + USUAL_BLOCK_TOKENS / 2] = {parent.lo, parent.hi};
#pragma GCC unroll 8
        for (int i = 0; i < USUAL_BLOCK_TOKENS / 2; i++) {
            uint64_t pair;
            memcpy(&pair, tokens + 2 * i, sizeof pair);
            block[2 + i] = pair;
        }
        XXH128_hash_t sum =
            XXH3_128bits_withSecret(block, sizeof block, secret, sizeof XXH3_kSecret);
        *keys = parent = (kvt_key){sum.low64, sum.high64};
    }
}

kvt_status kvt_keys_from_tokens(kvt_key parent, const uint32_t *tokens, size_t n_tokens,
                                uint32_t block_tokens, kvt_key *keys) {
    if (block_tokens == 0) return kvi_fail(KVT_INVALID, "block_tokens is 0");
    size_t blocks = n_tokens / block_tokens;
    if (blocks && (!tokens || !keys)) return kvi_fail(KVT_INVALID, "tokens or keys is NULL");
    if (blocks && block_tokens == USUAL_BLOCK_TOKENS) {
        chain_usual(parent, tokens, blocks, keys);
        return KVT_OK;
    }
    for (size_t i = 0; i < blocks; i++, tokens += block_tokens)
        keys[i] = parent =
            link_to(parent, hash(tokens, block_tokens * sizeof *tokens, SEED_TOKENS));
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
