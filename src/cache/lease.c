#include "cache/lease.h"

#include <inttypes.h>
#include <stdlib.h>

#include "cache/job.h"
#include "cache/match.h"

kvt_status kvi_lease_new(kvt_cache *cache, const kvt_request *request, unsigned locks,
                         kvi_lease **out) {
    kvi_lease *lease = malloc(sizeof *lease + cache->n_groups * sizeof(kvi_claim));
    if (!lease) return kvi_no_memory("a lease");
    *lease = (kvi_lease){.resets = cache->resets,
                         .locks = locks,
                         .have_tokens = request->have_tokens,
                         .match = kvi_match(cache, request)};
    for (uint32_t g = 0; g < cache->n_groups; g++) lease->claims[g] = (kvi_claim){0};
    for (uint32_t g = 0; g < cache->n_groups; g++) {
        kvt_status status =
            kvi_claim_hit(cache, &lease->claims[g], g, request, lease->match.hit_tokens, locks);
        if (status == KVT_OK) continue;
        kvi_lease_free(cache, lease);
        return status;
    }
    *out = lease;
    return KVT_OK;
}

void kvi_lease_free(kvt_cache *cache, kvi_lease *lease) {
    for (uint32_t g = 0; g < cache->n_groups; g++) {
        kvi_claim *claim = &lease->claims[g];
        if (cache->owned) kvi_owned_give_back(cache, claim, claim->first, claim->count);
        kvi_claim_end(cache->index, claim, lease->locks);
    }
    cache->announced -= lease->announced;
    if (lease->is_pin) {
        kvi_list_remove(&lease->link);
        cache->stats.pinned_blocks -= lease->pinned_blocks;
    }
    if (lease->handle) kvi_handles_remove(&cache->leases, lease->handle);
    free(lease);
}

static kvt_status find_any(kvt_cache *cache, kvt_lease handle, kvi_lease **lease) {
    *lease = kvi_handles_find(&cache->leases, handle);
    if (*lease && !(*lease)->released) return KVT_OK;
    return kvi_fail(KVT_STALE, "lease %#" PRIx64 " has ended, or never existed", handle);
}

kvt_status kvi_lease_find(kvt_cache *cache, kvt_lease handle, kvi_lease **lease) {
    KVI_TRY(find_any(cache, handle, lease));
    return (*lease)->is_pin ? kvi_fail(KVT_INVALID, "a pin can only be released") : KVT_OK;
}

void kvi_lease_unlock_lower(kvt_cache *cache, kvi_lease *lease) {
    if (!(lease->locks & KVI_LOCK_LOWER)) return;
    lease->locks &= ~(unsigned)KVI_LOCK_LOWER;
    for (uint32_t g = 0; g < cache->n_groups; g++) {
        kvi_claim_unlock(cache->index, &lease->claims[g], KVI_LOCK_LOWER);
        if (!lease->locks) kvi_claim_forget(&lease->claims[g]);
    }
}

void kvi_lease_cut_spans(kvt_cache *cache, const kvi_lease *lease, kvi_node *tail) {
    for (uint32_t i = 0; i + 1 < lease->n_spans; i++)
        (void)kvi_index_cut(cache->index, tail,
                            lease->spans[i].end / cache->groups[tail->group].keys_per_block);
}

void kvi_lease_touch(kvt_cache *cache, const kvi_lease *lease, kvi_node *path, bool counts) {
    uint32_t span = 0;
    for (kvi_node *node = path; node; node = node->down) {
        uint32_t end_key = kvi_node_end(node) * cache->groups[node->group].keys_per_block;
        while (span + 1 < lease->n_spans && lease->spans[span].end < end_key) span++;
        kvi_index_touch(cache->index, node, lease->spans[span].class_id, counts || !node->use.uses);
        if (counts) kvi_index_set_via(node, KVT_GPU);
        kvi_write_owe(cache, node);
    }
}

static void expire_pins(kvt_cache *cache, uint64_t now_us) {
    cache->next_expiry_us = KVI_NO_DEADLINE;
    for (kvi_list *link = cache->pins.next, *next; link != &cache->pins; link = next) {
        next = link->next;
        kvi_lease *pin = KVI_OWNER(link, kvi_lease, link);
        if (pin->expiry_us <= now_us)
            kvi_lease_free(cache, pin);
        else
            cache->next_expiry_us = KVI_MIN(cache->next_expiry_us, pin->expiry_us);
    }
}

void kvi_lease_end_pins(kvt_cache *cache) {
    expire_pins(cache, KVI_NO_DEADLINE);
}

static void trim_claim(kvi_index *index, kvi_claim *claim, unsigned locks, unsigned tiers) {
    for (uint32_t at = claim->first; claim->nodes && at < claim->count; at++) {
        if (!claim->nodes[at] || !(claim->nodes[at]->doomed & tiers)) continue;
        kvi_index_unlock(index, claim->nodes[at], locks);
        claim->nodes[at] = NULL;
    }
    kvi_node *bad = kvi_node_path(claim->tail, 0, UINT32_MAX);
    while (bad && !(bad->doomed & tiers)) bad = bad->down;
    if (!bad) return;
    kvi_claim_move_tail(index, claim, kvi_node_is_root(bad->parent) ? NULL : bad->parent, locks);
}

void kvi_lease_trim_pins(kvt_cache *cache, unsigned tiers) {
    for (kvi_list *link = cache->pins.next; link != &cache->pins; link = link->next) {
        kvi_lease *pin = KVI_OWNER(link, kvi_lease, link);
        for (uint32_t g = 0; g < cache->n_groups; g++)
            trim_claim(cache->index, &pin->claims[g], pin->locks, tiers);
    }
}

void kvi_lease_clock(kvt_cache *cache, uint64_t now_us) {
    if (!now_us) now_us = kvi_now_us();
    cache->now_us = KVI_MAX(cache->now_us, KVI_MIN(now_us, KVI_NO_DEADLINE - 1));
    if (cache->now_us >= cache->next_expiry_us) expire_pins(cache, cache->now_us);
    if (cache->may_restore) kvi_restore_end(cache);
}

/* Blocks beyond the hit count as used too: they are pending, or lack only another group. */
static void record_use(kvt_cache *cache, kvi_lease *lease, const kvt_request *request) {
    kvi_policy_tick(cache->policy);
    lease->n_spans =
        kvi_policy_observe(cache->policy, request->keys, request->n_keys, lease->spans);
    kvi_index_rerank(cache->index);
    for (uint32_t g = 0; g < cache->n_groups; g++) {
        const kvi_group *group = &cache->groups[g];
        kvi_claim used = lease->claims[g];
        kvi_node *tail;
        if (!group->needs_blocks &&
            kvi_index_reach(cache->index, g, kvi_group_keys(group, request->keys),
                            request->n_keys / group->keys_per_block, false, &tail) == KVT_OK) {
            used.tail = tail;
            kvi_lease_cut_spans(cache, lease, tail);
        }
        uint32_t from = group->needs_blocks ? used.first : 0;
        kvi_lease_touch(cache, lease, kvi_claim_path(&used, from, UINT32_MAX), true);
        if (cache->index->write_back && !group->needs_blocks)
            lease->announced +=
                request->n_keys / group->keys_per_block - (used.tail ? kvi_node_end(used.tail) : 0);
    }

    if (cache->recorder)
        kvi_recorder_add(cache->recorder, request->keys, request->n_keys, request->total_tokens,
                         cache->now_us);
    cache->announced += lease->announced;
    cache->stats.requests++;
    cache->stats.request_tokens += request->total_tokens;
    for (int tier = 0; tier < KVT_TIERS; tier++)
        cache->stats.hit_tokens[tier] += lease->match.tier_tokens[tier];
}

static kvt_status check_pin(kvt_cache *cache, kvi_lease *pin) {
    if (pin->match.hit_tokens == pin->have_tokens)
        return kvi_fail(KVT_NOT_FOUND,
                        "nothing of this prefix is cached, so nothing can be pinned");
    uint64_t smallest = UINT32_MAX;
    for (int tier = 0; tier < KVT_TIERS; tier++)
        if (cache->config->slots[tier]) smallest = KVI_MIN(smallest, cache->config->slots[tier]);
    uint64_t limit = smallest * cache->config->user.pin_percent / 100;
    for (uint32_t g = 0; g < cache->n_groups; g++) {
        const kvi_claim *claim = &pin->claims[g];
        pin->pinned_blocks += claim->count - (claim->tail ? 0 : claim->first);
    }
    if (cache->stats.pinned_blocks + pin->pinned_blocks <= limit) return KVT_OK;
    return kvi_fail(KVT_FULL,
                    "pinning %" PRIu64 " blocks beside %" PRIu64 " would pass the limit of %" PRIu64
                    " (pin_percent)",
                    pin->pinned_blocks, cache->stats.pinned_blocks, limit);
}

static void start_pin(kvt_cache *cache, kvi_lease *pin, uint64_t ttl_ms) {
    bool expires = ttl_ms && ttl_ms < (KVI_NO_DEADLINE - cache->now_us) / 1000;
    pin->is_pin = true;
    pin->expiry_us = expires ? cache->now_us + ttl_ms * 1000 : KVI_NO_DEADLINE;
    cache->next_expiry_us = KVI_MIN(cache->next_expiry_us, pin->expiry_us);
    cache->stats.pinned_blocks += pin->pinned_blocks;
    kvi_list_append(&cache->pins, &pin->link);
}

/* `ttl_ms` is NULL for a request. */
static kvt_status take(kvt_cache *cache, const kvt_request *theirs, const uint64_t *ttl_ms,
                       kvt_lease *handle, kvt_match *match) {
    kvt_request request;
    KVI_TRY(kvi_request_read(cache, theirs, &request));
    if (!handle) return kvi_fail(KVT_INVALID, "the place for the lease is NULL");
    if (match) KVI_TRY(kvi_struct_check(match, sizeof *match, "kvt_match"));
    KVI_TRY(kvi_enter(cache));
    kvi_lease_clock(cache, request.now_us);

    kvi_lease *lease;
    unsigned locks = KVI_LOCK_LOWER | (cache->owned ? KVI_LOCK_GPU : 0);
    kvt_status status = kvi_lease_new(cache, &request, locks, &lease);
    if (status != KVT_OK) return kvi_leave(cache, status);
    status = kvi_handles_add(&cache->leases, &cache->sequence, lease, "leases", &lease->handle);
    if (status == KVT_OK && ttl_ms) status = check_pin(cache, lease);
    if (status == KVT_OK && !ttl_ms && cache->owned)
        status = kvi_owned_grow(cache, lease, request.total_tokens);
    if (status != KVT_OK) {
        kvi_lease_free(cache, lease);
        return kvi_leave(cache, status);
    }

    if (ttl_ms)
        start_pin(cache, lease, *ttl_ms);
    else
        record_use(cache, lease, &request);
    *handle = lease->handle;
    if (match) kvi_struct_write(match, match->size, &lease->match, sizeof *match);
    return kvi_leave(cache, KVT_OK);
}

kvt_status kvt_acquire(kvt_cache *cache, const kvt_request *request, kvt_lease *lease,
                       kvt_match *match) {
    return take(cache, request, NULL, lease, match);
}

kvt_status kvt_pin(kvt_cache *cache, const kvt_request *request, uint64_t ttl_ms, kvt_lease *pin,
                   kvt_match *match) {
    return take(cache, request, &ttl_ms, pin, match);
}

kvt_status kvt_release(kvt_cache *cache, kvt_lease handle) {
    KVI_TRY(kvi_enter(cache));
    kvi_lease *lease;
    kvt_status status = find_any(cache, handle, &lease);
    if (status != KVT_OK) return kvi_leave(cache, status);
    lease->released = true;
    if (lease->load)
        kvi_job_cancel(cache, lease->load); /* whose end frees the lease */
    else
        kvi_lease_free(cache, lease);
    return kvi_leave(cache, KVT_OK);
}
