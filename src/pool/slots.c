#include "pool/slots.h"

#include <stdlib.h>

#include "base/util.h"

enum { MAX_LEVELS = 6, EXTENTS_TRIED = 8 };
#define NO_SLOT UINT32_MAX

/* Slot numbers are written and compared four at a time. */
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

static void set_bits(kvi_slots *slots, uint32_t word, uint64_t mask) {
    for (uint32_t level = 0; level < slots->levels; level++) {
        uint64_t before = slots->bits[level][word];
        slots->bits[level][word] = before | mask;
        if (before) return;
        mask = 1ull << word % 64;
        word /= 64;
    }
}

static void clear_bits(kvi_slots *slots, uint32_t word, uint64_t mask) {
    for (uint32_t level = 0; level < slots->levels; level++) {
        if (slots->bits[level][word] &= ~mask) return;
        mask = 1ull << word % 64;
        word /= 64;
    }
}

static inline void mark_extent(kvi_slots *slots, uint32_t first, uint32_t count, bool is_free) {
    for (uint32_t end = first + count; first < end;) {
        uint32_t bits = KVI_MIN(end - first, 64 - first % 64);
        uint64_t mask = ~0ull >> (64 - bits) << first % 64;
        (is_free ? set_bits : clear_bits)(slots, first / 64, mask);
        first += bits;
    }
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
    mark_extent(slots, 0, count, true);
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
        uint32_t length = extent_length(slots, at, count);
        mark_extent(slots, at, length, false);
        write_extent(taken, at, length, count);
        taken += length;
        count -= length;
        at += length;
    }
    slots->cursor = at;
}

void kvi_slots_claim(kvi_slots *slots, uint32_t slot) {
    mark_extent(slots, slot, 1, false);
    slots->free_count--;
}

static uint32_t consecutive(const uint32_t *given, uint32_t count) {
    uint32_t length = 0;
    for (quad expected = FROM(given[0]); length + 16 <= count; length += 16) {
        quad differ = {0}, seen;
        for (uint32_t part = 0; part < 16; part += 4, expected += 4) {
            memcpy(&seen, given + length + part, sizeof seen);
            differ |= seen ^ expected;
        }
        uint64_t halves[2];
        memcpy(halves, &differ, sizeof halves);
        if (halves[0] | halves[1]) break;
    }
    while (length < count && given[length] == given[0] + length) length++;
    return length;
}

void kvi_slots_give(kvi_slots *slots, const uint32_t *given, uint32_t count) {
    /* What is evicted is cold, and the scan's branches would wait for one line at a time. */
    for (uint32_t i = 0; i < count; i += 16) __builtin_prefetch(given + i);
    slots->free_count += count;
    while (count) {
        uint32_t length = consecutive(given, count);
        mark_extent(slots, given[0], length, true);
        given += length;
        count -= length;
    }
}
