#include "cache/tiers.h"

enum { FAILURES_TO_REST = 3 };

uint64_t kvi_tier_free(const kvt_cache *cache, kvt_tier tier) {
    if (tier == KVT_REMOTE) return cache->config->slots[tier] - cache->index->tagged[tier];
    return kvi_slots_free_count(cache->slots[tier]);
}

void kvi_tier_make_room(kvt_cache *cache, kvt_tier tier, uint64_t blocks) {
    uint64_t free_blocks = kvi_tier_free(cache, tier);
    if (blocks > free_blocks) kvi_index_evict(cache->index, tier, blocks - free_blocks);
}

static void tell(kvt_cache *cache, kvt_event event) {
    uint32_t capacity = cache->config->user.max_events;
    if (cache->n_events == capacity)
        cache->stats.dropped_events++;
    else
        cache->events[((uint64_t)cache->first_event + cache->n_events++) % capacity] = event;
}

static void tell_block(kvt_cache *cache, kvt_event_kind kind, const kvi_node *node, kvt_tier tier,
                       uint32_t block) {
    const kvt_key *keys = kvi_node_keys(node);
    tell(cache, (kvt_event){.kind = kind,
                            .tier = tier,
                            .group = node->group,
                            .position = kvi_node_start(node) + block,
                            .key = keys[block],
                            .parent = block ? keys[block - 1] : kvi_node_parent_key(node)});
}

void kvi_tier_tell_stored(kvt_cache *cache, const kvi_node *node, kvt_tier tier) {
    if (!cache->events) return;
    for (uint32_t i = 0; i < kvi_node_blocks(node); i++)
        tell_block(cache, KVT_EVENT_STORED, node, tier, i);
}

void kvi_tier_tell_cleared(kvt_cache *cache) {
    if (!cache->events) return;
    /* It outdates the events before it, and must not be dropped for their sake. */
    if (cache->n_events == cache->config->user.max_events) {
        cache->n_events--;
        cache->stats.dropped_events++;
    }
    tell(cache, (kvt_event){.kind = KVT_EVENT_CLEARED});
}

static void tell_removed(kvt_cache *cache, const kvi_node *node, kvt_tier tier, uint32_t blocks) {
    if (!cache->events || !(kvi_node_state(node).ready & KVI_BIT(tier))) return;
    for (uint32_t i = 1; i <= blocks; i++)
        tell_block(cache, KVT_EVENT_REMOVED, node, tier, kvi_node_blocks(node) - i);
}

kvt_status kvt_take_events(kvt_cache *cache, kvt_event *events, size_t capacity, size_t *count) {
    if (!count) return kvi_fail(KVT_INVALID, "count is NULL");
    if (capacity) KVI_TRY(kvi_struct_check(events, sizeof *events, "kvt_event"));
    KVI_TRY(kvi_enter(cache));
    *count = KVI_MIN(capacity, cache->n_events);
    for (size_t i = 0; i < *count; i++, cache->n_events--) {
        kvi_struct_write(kvi_struct_at(events, i), events->size, &cache->events[cache->first_event],
                         sizeof *events);
        cache->first_event = (cache->first_event + 1) % cache->config->user.max_events;
    }
    return kvi_leave(cache, KVT_OK);
}

void kvi_tier_publish(kvt_cache *cache, kvi_node *node, kvt_tier tier) {
    kvi_index_set_ready(cache->index, node, tier);
    cache->stats.written_blocks[tier] += kvi_node_blocks(node);
    kvi_tier_tell_stored(cache, node, tier);
}

void kvi_tier_doom(kvt_cache *cache, kvi_node *node, kvt_tier tier) {
    tell_removed(cache, node, tier, kvi_node_blocks(node));
    kvi_index_doom(cache->index, node, tier);
}

void kvi_tier_dropped(void *context, const kvi_node *node, kvt_tier tier, uint32_t blocks) {
    kvt_cache *cache = context;
    tell_removed(cache, node, tier, blocks);
    if (tier == KVT_REMOTE) return;
    const uint32_t *slots = kvi_index_slots(cache->index, node, tier);
    kvi_slots_give(cache->slots[tier], slots + kvi_node_blocks(node) - blocks, blocks);
}

void kvi_tier_rest(kvt_cache *cache, kvt_tier tier, uint64_t until_us) {
    cache->resting |= KVI_BIT(tier);
    cache->retry_at_us[tier] = until_us;
    atomic_fetch_and(&cache->usable, ~KVI_BIT(tier));
    /* The server may come back empty, and blocks believed to be there would never be sent. */
    if (tier == KVT_REMOTE) kvi_index_evict(cache->index, tier, UINT64_MAX);
}

void kvi_tier_failed(kvt_cache *cache, kvt_tier tier, kvt_status status) {
    const kvt_config *user = &cache->config->user;
    if (!(kvi_usable(cache) & KVI_BIT(tier))) return;
    uint32_t failures = ++cache->failures_in_a_row[tier];
    if (failures < FAILURES_TO_REST) return;
    if (failures == FAILURES_TO_REST)
        kvi_log(user, KVT_LOG_WARNING,
                "the %s tier is out of service after %u failures (%s); trying it every %u ms",
                kvt_tier_name(tier), failures, kvt_status_name(status), user->retry_ms);
    kvi_tier_rest(cache, tier, kvi_now_us() + user->retry_ms * 1000ull);
}

void kvi_tier_worked(kvt_cache *cache, kvt_tier tier) {
    if (!(kvi_usable(cache) & KVI_BIT(tier))) return;
    if (cache->failures_in_a_row[tier] >= FAILURES_TO_REST)
        kvi_log(&cache->config->user, KVT_LOG_INFO, "the %s tier is back in service",
                kvt_tier_name(tier));
    cache->failures_in_a_row[tier] = 0;
}

void kvi_tier_retry(kvt_cache *cache) {
    uint64_t now_us = kvi_now_us();
    for (kvt_tier tier = KVT_SSD; tier < KVT_TIERS; tier++) {
        if (!(cache->resting & KVI_BIT(tier)) || now_us < cache->retry_at_us[tier]) continue;
        cache->resting &= ~KVI_BIT(tier);
        atomic_fetch_or(&cache->usable, KVI_BIT(tier));
    }
}
