/* A bitmap allocator of slot numbers that prefers contiguous extents. Not thread-safe. */
#ifndef KVI_SLOTS_H
#define KVI_SLOTS_H

#include <stdbool.h>

#include "kvtier/core.h"

typedef struct kvi_slots kvi_slots;

/* All `count` slots start free. Free the result with free(). */
kvt_status kvi_slots_new(uint32_t count, kvi_slots **slots);

uint32_t kvi_slots_free_count(const kvi_slots *slots);
bool kvi_slots_is_free(const kvi_slots *slots, uint32_t slot);
size_t kvi_slots_bytes(const kvi_slots *slots);

/* Takes `count` slots, which must be no more than are free. */
void kvi_slots_take(kvi_slots *slots, uint32_t count, uint32_t *taken);

/* Takes one particular free slot. */
void kvi_slots_claim(kvi_slots *slots, uint32_t slot);

void kvi_slots_give(kvi_slots *slots, const uint32_t *given, uint32_t count);

#endif
