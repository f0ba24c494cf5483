/* One group's locked nodes, whether they form a path or stand alone. */
#ifndef KVI_CLAIM_H
#define KVI_CLAIM_H

#include "cache/state.h"

/* All zero is an empty claim. Its holder knows which locks it has. */
typedef struct kvi_claim {
    kvi_node *tail;        /* a full group's path, or NULL */
    kvi_node **nodes;      /* another group's blocks by position, NULL where it has none */
    uint32_t *ids;         /* GPU blocks by position, if the holder keeps them */
    bool *mine;            /* owned mode: the id is the lease's, not the tree's */
    uint32_t first, count; /* it is about the blocks [first, count) */
    uint32_t capacity;
} kvi_claim;

/* Makes the arrays that the group and the mode call for hold this many blocks. */
kvt_status kvi_claim_reserve(kvi_claim *claim, const kvi_group *group, bool with_ids,
                             uint32_t blocks);

/* As kvi_node_path. */
kvi_node *kvi_claim_path(const kvi_claim *claim, uint32_t from, uint32_t to);

void kvi_claim_unlock(kvi_index *index, const kvi_claim *claim, unsigned locks);

/* Makes the path end at another node, or with NULL at none, and moves its locks there. */
void kvi_claim_move_tail(kvi_index *index, kvi_claim *claim, kvi_node *tail, unsigned locks);

/* Forgets the nodes, which must have been unlocked. */
void kvi_claim_forget(kvi_claim *claim);

/* Unlocks and frees. */
void kvi_claim_end(kvi_index *index, kvi_claim *claim, unsigned locks);

/* Locks what an empty claim's group needs of a hit that was just matched. */
kvt_status kvi_claim_hit(kvt_cache *cache, kvi_claim *claim, uint32_t group,
                         const kvt_request *request, uint32_t hit_tokens, unsigned locks);

/* Finds or adds a window or state block. *node is NULL if keys that are not chained have put its
 * key at another position. */
kvt_status kvi_claim_block(kvt_cache *cache, uint32_t group, kvi_keys keys, uint32_t position,
                           kvi_node **node);

#endif
