/* Numbers that stand for objects. None is given out twice, so a stale one finds nothing. */
#ifndef KVI_HANDLES_H
#define KVI_HANDLES_H

#include "kvtier/core.h"

enum { KVI_HANDLE_BITS = 20 };

typedef struct kvi_handle_entry {
    uint64_t handle; /* of a free entry: the next free one's index + 1 */
    void *object;    /* NULL in a free entry */
} kvi_handle_entry;

/* All zero is an empty table. */
typedef struct kvi_handles {
    kvi_handle_entry *entries;
    uint32_t capacity, used;
    uint32_t first_free; /* index + 1 */
} kvi_handles;

/* Handles rise with *sequence. Tables that share it never mistake each other's handles. */
kvt_status kvi_handles_add(kvi_handles *table, uint64_t *sequence, void *object, const char *what,
                           uint64_t *handle);

void kvi_handles_remove(kvi_handles *table, uint64_t handle);

/* NULL if the handle is stale. */
static inline void *kvi_handles_find(const kvi_handles *table, uint64_t handle) {
    uint32_t at = handle & ((1u << KVI_HANDLE_BITS) - 1);
    if (at >= table->capacity || table->entries[at].handle != handle) return NULL;
    return table->entries[at].object;
}

#endif
