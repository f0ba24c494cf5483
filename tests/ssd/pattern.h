/* The keys and payloads of test blocks. The store in format1/ holds them, so they never change. */
#ifndef TEST_SSD_PATTERN_H
#define TEST_SSD_PATTERN_H

#include <string.h>

#include "kvtier/core.h"

static inline kvt_key pattern_key(uint64_t id) {
    kvt_key key = {id, ~id};
    return key;
}

static inline void pattern_fill(void *data, size_t bytes, uint64_t id, uint32_t group,
                                uint64_t weights) {
    uint64_t word = id << 16 ^ weights << 8 ^ group;
    for (size_t at = 0; at < bytes; at += sizeof word) {
        word = word * 6364136223846793005u + 1442695040888963407u;
        memcpy((char *)data + at, &word, bytes - at < sizeof word ? bytes - at : sizeof word);
    }
}

#endif
