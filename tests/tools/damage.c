/* Flips one bit in the second block of the first request, at the offset in DAMAGE_OFFSET.
 *
 * In owned mode the block is already cached on the GPU when that happens. In borrowed mode it is
 * about to be stored, so the host tier gets the damage. */
#include <kvtier.h>
#include <stdbool.h>
#include <stdlib.h>

kvt_status __real_kvt_commit(kvt_cache *cache, kvt_lease lease, const kvt_key *keys,
                             uint32_t n_keys, kvt_table *tables, void *stream, kvt_ticket *ticket);

static void damage(kvt_cache *cache, uint32_t id) {
    static unsigned char block[1 << 16];
    const char *offset = getenv("DAMAGE_OFFSET");
    kvt_mover *mover = kvt_cache_mover(cache);
    if (!offset || kvt_mover_wait_read(mover, 0, &id, 1, block) != KVT_OK) abort();
    block[strtoul(offset, NULL, 10)] ^= 1;
    if (kvt_mover_wait_write(mover, 0, &id, 1, block) != KVT_OK) abort();
}

kvt_status __wrap_kvt_commit(kvt_cache *cache, kvt_lease lease, const kvt_key *keys,
                             uint32_t n_keys, kvt_table *tables, void *stream, kvt_ticket *ticket) {
    static bool done;
    bool first = !done;
    done = true;
    if (first && tables) damage(cache, tables->ids[1]);
    kvt_status status = __real_kvt_commit(cache, lease, keys, n_keys, tables, stream, ticket);
    if (!first || tables) return status;

    const uint32_t *ids;
    uint32_t count;
    if (kvt_blocks(cache, lease, 0, &ids, &count) != KVT_OK) abort();
    damage(cache, ids[1]);
    return status;
}
