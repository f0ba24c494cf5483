#include "index/policy.h"

#include <stdlib.h>

#include "base/util.h"

typedef enum ordering { ADAPTIVE, LRU, LFU, SLRU, FIFO, ORDERINGS } ordering;

static const char *const names[ORDERINGS] = {"adaptive", "lru", "lfu", "slru", "fifo"};

/* lfu and slru rank by a count first, and by the clock in the bits below it. */
#define CLOCK_BITS 48
#define MAX_COUNT ((1u << (62 - CLOCK_BITS)) - 1)

struct kvi_policy {
    ordering order;
    uint64_t clock;
};

kvt_status kvi_policy_new(const kvi_config *config, kvi_policy **policy) {
    const char *name = config->user.policy ? config->user.policy : names[ADAPTIVE];
    ordering order = ADAPTIVE;
    while (order < ORDERINGS && strcmp(name, names[order]) != 0) order++;
    if (order == ORDERINGS)
        return kvi_fail(KVT_INVALID, "unknown policy \"%s\": use adaptive, lru, lfu, slru or fifo",
                        name);
    kvi_policy *made = calloc(1, sizeof *made);
    if (!made) return kvi_no_memory("the policy");
    made->order = order;
    made->clock = 1;
    *policy = made;
    return KVT_OK;
}

void kvi_policy_free(kvi_policy *policy) {
    free(policy);
}

uint32_t kvi_policy_observe(kvi_policy *policy, const kvt_key *keys, uint32_t n_keys,
                            uint64_t now_us, kvi_span spans[KVI_MAX_SPANS]) {
    (void)policy, (void)keys, (void)now_us;
    spans[0] = (kvi_span){n_keys, 0};
    return 1;
}

void kvi_policy_tick(kvi_policy *policy) {
    policy->clock++;
}

void kvi_policy_touch(kvi_policy *policy, kvi_use *use, uint32_t class_id, bool counts) {
    use->last = policy->clock;
    if (!use->first) use->first = policy->clock;
    use->uses += counts && use->uses < UINT32_MAX;
    use->class_id = class_id;
}

static uint64_t count_then_clock(uint32_t count, const kvi_use *use) {
    return (uint64_t)count << CLOCK_BITS | (use->last & ((1ull << CLOCK_BITS) - 1));
}

uint64_t kvi_policy_rank(const kvi_policy *policy, kvt_tier tier, const kvi_use *use) {
    (void)tier;
    switch (policy->order) {
    case LFU:
        return count_then_clock(KVI_MIN(use->uses, MAX_COUNT), use);
    case SLRU:
        return count_then_clock(use->uses > 1, use);
    case FIFO:
        return use->first;
    default:
        return use->last;
    }
}

bool kvi_policy_wants_rerank(kvi_policy *policy, kvt_tier tier, uint32_t leaves) {
    (void)policy, (void)tier, (void)leaves;
    return false;
}

void kvi_policy_evicted(kvi_policy *policy, kvt_tier tier, const kvi_use *use, uint64_t rank,
                        uint32_t blocks) {
    (void)policy, (void)tier, (void)use, (void)rank, (void)blocks;
}

bool kvi_policy_alike(const kvi_policy *policy, const kvi_use *parent, const kvi_use *child) {
    if (policy->order == FIFO) return parent->first == child->first;
    if (parent->last != child->last) return false;
    if (policy->order == LFU) return parent->uses == child->uses;
    if (policy->order == SLRU) return (parent->uses > 1) == (child->uses > 1);
    return parent->class_id == child->class_id;
}

size_t kvi_policy_history_bytes(const kvi_policy *policy) {
    (void)policy;
    return 0;
}
