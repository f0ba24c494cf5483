#include "pool/slots.h"

#include <stdlib.h>

#include "base/util.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

enum { MAX_LEVELS = 6, EXTENTS_TRIED = 8 };
#define NO_SLOT UINT32_MAX

/* Slot numbers are written four at a time. */
typedef uint32_t quad __attribute__((vector_size(16)));
#define FROM(first) ((quad){0, 1, 2, 3} + (first))

/* Level 0 has a bit for each free slot; each level above, a bit for each word that is not 0. */
struct kvi_slots {
    uint32_t count, free_count;
    uint32_t cursor; /* where the last extent ended, so that successive takes adjoin */
    uint32_t levels;
    uint32_t words[MAX_LEVELS];
    uint64_t *bits[MAX_LEVELS];
    size_t bytes;
    uint64_t storage[];
};

/* A fragmented pool makes every branch here a coin toss, so all levels are always written. */
static inline void store_word(kvi_slots *slots, uint32_t word, uint64_t value) {
    slots->bits[0][word] = value;
    for (uint32_t level = 1; level < slots->levels; level++, word /= 64) {
        uint64_t *above = &slots->bits[level][word / 64];
        *above = value = (*above & ~(1ull << word % 64)) | (uint64_t)(value != 0) << word % 64;
    }
}

static inline uint64_t low_bits(uint32_t count) { /* 1 to 64 */
    return ~0ull >> (64 - count);
}

static inline void free_bits(kvi_slots *slots, uint32_t word, uint64_t mask) {
    for (uint32_t level = 0; level < slots->levels; level++, word /= 64) {
        slots->bits[level][word] |= mask;
        mask = 1ull << word % 64;
    }
}

/* At most 64 slots, and so at most two words. */
static inline void free_extent(kvi_slots *slots, uint32_t first, uint32_t count) {
    uint32_t last = first + count - 1;
    free_bits(slots, first / 64, low_bits(count) << first % 64);
    free_bits(slots, last / 64, low_bits(count) << (64 - count) >> (63 - last % 64));
}

kvt_status kvi_slots_new(uint32_t count, kvi_slots **out) {
    kvi_slots shape = {.count = count, .free_count = count, .bytes = sizeof shape};
    uint32_t words = KVI_MAX(count, 1);
    do {
        words = (uint32_t)kvi_ceil_div(words, 64);
        shape.words[shape.levels++] = words;
        shape.bytes += words * sizeof(uint64_t);
    } while (words > 1);
    kvi_slots *slots = calloc(1, shape.bytes);
    if (!slots) return kvi_no_memory("a slot bitmap");
    *slots = shape;
    uint64_t *at = slots->storage;
    for (uint32_t level = 0; level < slots->levels; at += slots->words[level++])
        slots->bits[level] = at;
    for (uint32_t first = 0; first < count; first += 64)
        free_extent(slots, first, KVI_MIN(count - first, 64));
    *out = slots;
    return KVT_OK;
}

uint32_t kvi_slots_free_count(const kvi_slots *slots) {
    return slots->free_count;
}

bool kvi_slots_is_free(const kvi_slots *slots, uint32_t slot) {
    return slots->bits[0][slot / 64] >> slot % 64 & 1;
}

size_t kvi_slots_bytes(const kvi_slots *slots) {
    return slots->bytes;
}

static uint32_t first_free_from(const kvi_slots *slots, uint32_t at) {
    for (uint32_t level = 0; level < slots->levels; level++, at = at / 64 + 1) {
        if (at / 64 >= slots->words[level]) break;
        uint64_t above = slots->bits[level][at / 64] >> at % 64;
        if (!above) continue;
        at += (uint32_t)__builtin_ctzll(above);
        while (level--) at = at * 64 + (uint32_t)__builtin_ctzll(slots->bits[level][at]);
        return at;
    }
    return NO_SLOT;
}

static uint32_t next_free(const kvi_slots *slots, uint32_t at) {
    uint32_t slot = first_free_from(slots, at);
    return slot != NO_SLOT ? slot : first_free_from(slots, 0);
}

static uint32_t extent_length(const kvi_slots *slots, uint32_t first, uint32_t most) {
    uint32_t at = first;
    while (at - first < most && at < slots->count) {
        uint64_t taken = ~slots->bits[0][at / 64] >> at % 64;
        at += taken ? (uint32_t)__builtin_ctzll(taken) : 64 - at % 64;
        if (taken) break;
    }
    return KVI_MIN(at - first, most);
}

/* Where to start: at an extent that holds everything, if one of the next few does. */
static uint32_t best_start(const kvi_slots *slots, uint32_t count) {
    if (count == slots->free_count) return slots->cursor;
    uint32_t at = slots->cursor;
    for (int tried = 0; tried < EXTENTS_TRIED; tried++) {
        at = next_free(slots, at);
        uint32_t length = extent_length(slots, at, count);
        if (length == count) return at;
        at += length;
    }
    return slots->cursor;
}

/* May write on up to `room`, which saves the loop a tail: the next extent overwrites it. */
static void write_extent(uint32_t *to, uint32_t first, uint32_t length, uint32_t room) {
    uint32_t i = 0;
    for (quad next = FROM(first); i < length && i + 16 <= room; i += 16)
        for (uint32_t part = 0; part < 16; part += 4, next += 4)
            memcpy(to + i + part, &next, sizeof next);
    for (; i < length; i++) to[i] = first + i;
}

void kvi_slots_take(kvi_slots *slots, uint32_t count, uint32_t *taken) {
    if (!count) return;
    uint32_t at = best_start(slots, count);
    slots->free_count -= count;
    while (count) {
        at = next_free(slots, at);
        uint64_t word = slots->bits[0][at / 64], in_use = ~(word >> at % 64);
        uint32_t length = KVI_MIN(in_use ? (uint32_t)__builtin_ctzll(in_use) : 64, count);
        store_word(slots, at / 64, word & ~(low_bits(length) << at % 64));
        write_extent(taken, at, length, count);
        taken += length;
        count -= length;
        at += length;
    }
    slots->cursor = at;
}

void kvi_slots_claim(kvi_slots *slots, uint32_t slot) {
    store_word(slots, slot / 64, slots->bits[0][slot / 64] & ~(1ull << slot % 64));
    slots->free_count--;
}

/* Bit i: an extent ends with given[i]. Looks at the first 64 of `count`. */
static uint64_t extent_ends(const uint32_t *given, uint32_t count) {
    uint32_t i = 0, last = KVI_MIN(count, 64) - 1;
    uint64_t ends = 1ull << last;
#ifdef __SSE2__
    for (; i < last && i + 16 < count; i += 16) {
        __m128i steps[4];
        for (int part = 0; part < 4; part++)
            steps[part] = _mm_sub_epi32(_mm_loadu_si128((const void *)(given + i + 4 * part + 1)),
                                        _mm_loadu_si128((const void *)(given + i + 4 * part)));
        /* Packing saturates, so only a step of 1 stays 1. */
        __m128i bytes = _mm_packs_epi16(_mm_packs_epi32(steps[0], steps[1]),
                                        _mm_packs_epi32(steps[2], steps[3]));
        ends |= (uint64_t)(_mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(1))) ^ 0xffff)
                << i;
    }
#endif
    for (; i < last; i++) ends |= (uint64_t)(given[i + 1] != given[i] + 1) << i;
    return ends;
}

void kvi_slots_give(kvi_slots *slots, const uint32_t *given, uint32_t count) {
    /* What is evicted is cold, and the scan's branches would wait for one line at a time. */
    for (uint32_t i = 0; i < count; i += 16) __builtin_prefetch(given + i);
    slots->free_count += count;
    for (uint32_t base = 0; base < count; base += 64) {
        uint32_t from = 0;
        for (uint64_t ends = extent_ends(given + base, count - base); ends; ends &= ends - 1) {
            uint32_t to = (uint32_t)__builtin_ctzll(ends) + 1;
            free_extent(slots, given[base + from], to - from);
            from = to;
        }
    }
}
