#include "cache/claim.h"

#include <stdlib.h>

#include "cache/match.h"

/* Fills what is new with one byte. A failure leaves the array as it was. */
static bool extend(void *array_pointer, size_t old_bytes, size_t bytes, int fill) {
    char *array;
    memcpy(&array, array_pointer, sizeof array);
    if (!array) old_bytes = 0;
    if (!(array = realloc(array, bytes))) return false;
    memset(array + old_bytes, fill, bytes - old_bytes);
    memcpy(array_pointer, &array, sizeof array);
    return true;
}

kvt_status kvi_claim_reserve(kvi_claim *claim, const kvi_group *group, bool with_ids,
                             uint32_t blocks) {
    size_t old = claim->capacity;
    if (blocks <= old && (claim->ids || !with_ids)) return KVT_OK;
    size_t count = blocks <= old ? old : KVI_MAX(blocks, old + old / 2);
    if (!count) return KVT_OK;
    bool done = !group->needs_blocks ||
                extend(&claim->nodes, old * sizeof(void *), count * sizeof(void *), 0);
    if (with_ids)
        done = done && extend(&claim->mine, old, count, 0) &&
               extend(&claim->ids, old * sizeof(uint32_t), count * sizeof(uint32_t), 0xff);
    if (!done) return kvi_no_memory("a block table");
    claim->capacity = (uint32_t)count;
    return KVT_OK;
}

kvi_node *kvi_claim_path(const kvi_claim *claim, uint32_t from, uint32_t to) {
    if (!claim->nodes) return kvi_node_path(claim->tail, from, to);
    kvi_node *top = NULL;
    for (uint32_t at = KVI_MIN(to, claim->count); at > from; at--) {
        kvi_node *node = claim->nodes[at - 1];
        if (!node) continue;
        node->down = top;
        top = node;
    }
    return top;
}

void kvi_claim_unlock(kvi_index *index, const kvi_claim *claim, unsigned locks) {
    if (!locks) return;
    if (claim->tail) kvi_index_unlock(index, claim->tail, locks);
    for (uint32_t at = claim->first; claim->nodes && at < claim->count; at++)
        if (claim->nodes[at]) kvi_index_unlock(index, claim->nodes[at], locks);
}

void kvi_claim_move_tail(kvi_index *index, kvi_claim *claim, kvi_node *tail, unsigned locks) {
    /* In this order, so that the nodes of both paths are never unlocked. */
    if (tail) kvi_index_lock(index, tail, locks);
    if (claim->tail) kvi_index_unlock(index, claim->tail, locks);
    claim->tail = tail;
}

void kvi_claim_forget(kvi_claim *claim) {
    claim->tail = NULL;
    for (uint32_t at = claim->first; claim->nodes && at < claim->count; at++)
        claim->nodes[at] = NULL;
}

void kvi_claim_end(kvi_index *index, kvi_claim *claim, unsigned locks) {
    kvi_claim_unlock(index, claim, locks);
    if (!claim->nodes && !claim->mine) return;
    free(claim->nodes);
    free(claim->ids);
    free(claim->mine);
}

kvt_status kvi_claim_hit(kvt_cache *cache, kvi_claim *claim, uint32_t g, const kvt_request *request,
                         uint32_t hit_tokens, unsigned locks) {
    if (hit_tokens == request->have_tokens) return KVT_OK;
    const kvi_group *group = &cache->groups[g];
    kvi_keys keys = kvi_group_keys(group, request->keys);
    uint32_t end = hit_tokens / group->block_tokens;
    uint32_t first =
        KVI_MAX(request->have_tokens / group->block_tokens, kvi_group_first(group, end));
    if (group->needs_blocks) KVI_TRY(kvi_claim_reserve(claim, group, false, end));
    claim->first = first;
    claim->count = end;
    if (group->needs_blocks) {
        for (uint32_t at = first; at < end; at++) {
            claim->nodes[at] = kvi_match_block(cache, g, keys, at);
            kvi_index_lock(cache->index, claim->nodes[at], locks);
        }
        return KVT_OK;
    }
    kvi_node *tail;
    KVI_TRY(kvi_index_reach(cache->index, g, keys, end, false, &tail));
    /* Two bisections of one run can disagree only about keys that break their contract. */
    if (kvi_node_end(tail) != end) return kvi_fail(KVT_INVALID, "the keys are not chained");
    claim->tail = tail;
    kvi_index_lock(cache->index, tail, locks);
    return kvi_index_cut(cache->index, tail, first);
}

kvt_status kvi_claim_block(kvt_cache *cache, uint32_t group, kvi_keys keys, uint32_t position,
                           kvi_node **node) {
    kvi_index *index = cache->index;
    *node = kvi_index_find(index, group, kvi_keys_at(keys, position));
    if (!*node)
        return kvi_index_add(index, &index->roots[group], keys, position, position + 1, node);
    if (kvi_node_start(*node) != position) *node = NULL;
    return KVT_OK;
}
