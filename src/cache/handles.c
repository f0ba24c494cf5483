#include "cache/handles.h"

#include <stdlib.h>

#include "base/util.h"

static kvt_status grow(kvi_handles *table, const char *what) {
    uint32_t capacity = KVI_MAX(2 * table->capacity, 16);
    if (capacity > 1u << KVI_HANDLE_BITS)
        return kvi_fail(KVT_FULL, "%u %s are open, which is the limit", table->used, what);
    kvi_handle_entry *entries = realloc(table->entries, capacity * sizeof *entries);
    if (!entries) return kvi_no_memory(what);
    for (uint32_t at = table->capacity; at < capacity; at++)
        entries[at] = (kvi_handle_entry){at + 1 < capacity ? at + 2 : 0, NULL};
    table->first_free = table->capacity + 1;
    table->entries = entries;
    table->capacity = capacity;
    return KVT_OK;
}

kvt_status kvi_handles_add(kvi_handles *table, uint64_t *sequence, void *object, const char *what,
                           uint64_t *handle) {
    if (!table->first_free) KVI_TRY(grow(table, what));
    uint32_t at = table->first_free - 1;
    table->first_free = (uint32_t)table->entries[at].handle;
    *sequence = *sequence % (UINT64_MAX >> KVI_HANDLE_BITS) + 1;
    *handle = *sequence << KVI_HANDLE_BITS | at;
    table->entries[at] = (kvi_handle_entry){*handle, object};
    table->used++;
    return KVT_OK;
}

void kvi_handles_remove(kvi_handles *table, uint64_t handle) {
    uint32_t at = handle & ((1u << KVI_HANDLE_BITS) - 1);
    table->entries[at] = (kvi_handle_entry){table->first_free, NULL};
    table->first_free = at + 1;
    table->used--;
}
