/* What loads and prefetches share, and what loads and commits share. */
#ifndef KVI_LOAD_H
#define KVI_LOAD_H

#include "cache/lease.h"
#include "cache/transfer.h"

/* Whether another transfer is reading a block that the hit would have to read too. */
bool kvi_load_must_wait(const kvt_cache *cache, const kvi_lease *lease, uint32_t hit_tokens);

/* Copies the caller's tables: one for each group in borrowed mode, and none in owned mode. */
kvt_status kvi_tables_read(const kvt_cache *cache, const kvt_table *theirs, kvt_table *tables);

/* How many of these ids come before the first KVT_NO_BLOCK. */
uint32_t kvi_ids_present(const uint32_t *ids, uint32_t count);

/* Marks the caller's stream, and then takes the mutex. */
kvt_status kvi_enter_after(kvt_cache *cache, void *stream, kvi_fence **fence);

#endif
