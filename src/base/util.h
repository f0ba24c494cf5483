/* Small things that every part needs. */
#ifndef KVI_UTIL_H
#define KVI_UTIL_H

#include <stdbool.h>
#include <string.h>

#include "base/error.h"

#define KVI_MIN(a, b) ((a) < (b) ? (a) : (b))
#define KVI_MAX(a, b) ((a) > (b) ? (a) : (b))

static inline uint64_t kvi_ceil_div(uint64_t value, uint64_t unit) {
    return value / unit + (value % unit != 0);
}

static inline uint64_t kvi_round_up(uint64_t value, uint64_t unit) {
    return kvi_ceil_div(value, unit) * unit;
}

static inline bool kvi_key_equal(kvt_key a, kvt_key b) {
    return ((a.lo ^ b.lo) | (a.hi ^ b.hi)) == 0;
}

/* The `size` that begins a public struct. */
static inline uint32_t kvi_struct_size(const void *theirs) {
    uint32_t size;
    memcpy(&size, theirs, sizeof size);
    return size;
}

kvt_status kvi_struct_check_other(const void *theirs, size_t our_size, const char *name);
kvt_status kvi_struct_read_other(void *ours, size_t our_size, const void *theirs, const char *name);

/* Checks the pointer and `size` of a caller's struct, before anything is changed. */
static inline kvt_status kvi_struct_check(const void *theirs, size_t our_size, const char *name) {
    if (!theirs) return kvi_fail(KVT_INVALID, "the %s is NULL", name);
    if (kvi_struct_size(theirs) == our_size) return KVT_OK;
    return kvi_struct_check_other(theirs, our_size, name);
}

/* Copies a caller's struct in. Fields that it lacks become 0; fields that we lack must be 0. */
static inline kvt_status kvi_struct_read(void *ours, size_t our_size, const void *theirs,
                                         const char *name) {
    if (!theirs) return kvi_fail(KVT_INVALID, "the %s is NULL", name);
    if (kvi_struct_size(theirs) != our_size)
        return kvi_struct_read_other(ours, our_size, theirs, name);
    memcpy(ours, theirs, our_size);
    return KVT_OK;
}

/* Copies a struct out to a checked one of their_size, and sets its `size` to that. */
static inline void kvi_struct_write(void *theirs, uint32_t their_size, const void *ours,
                                    size_t our_size) {
    if (their_size == our_size) {
        memcpy(theirs, ours, our_size);
    } else {
        memset(theirs, 0, their_size);
        memcpy(theirs, ours, KVI_MIN(their_size, our_size));
    }
    memcpy(theirs, &their_size, sizeof their_size);
}

/* Element i of a caller's array of public structs, whose first `size` is the stride. */
static inline void *kvi_struct_at(const void *array, size_t i) {
    return (char *)array + i * kvi_struct_size(array);
}

/* A key from the system's random source. */
kvt_status kvi_random_key(kvt_key *key);

#endif
