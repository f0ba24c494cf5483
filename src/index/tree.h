/* What the files of the index share. */
#ifndef KVI_TREE_H
#define KVI_TREE_H

#include "base/util.h"
#include "index/children.h"
#include "index/index.h"

/* The end of the match within [from, to), where the keys at `from` are equal. Keys are chained, so
 * equal keys have equal keys before them, and bisection finds the first that differs. */
static inline uint32_t kvi_match_end(const kvi_chunk *chunk, kvi_keys keys, uint32_t from,
                                     uint32_t to) {
    uint32_t equal = from, differ = to;
    /* A request usually passes through the whole run, so the last key is tried first. */
    for (uint32_t at = to - 1; at > equal; at = equal + (differ - equal) / 2) {
        if (kvi_key_equal(chunk->keys[at - chunk->first], kvi_keys_at(keys, at)))
            equal = at;
        else
            differ = at;
    }
    return equal + 1;
}

/* Shortens a childless, unlocked node. */
void kvi_tree_trim(kvi_node *node, uint32_t blocks);

/* For a node that has lost a lock, a copy or a child: removes it if it is an empty leaf, or merges
 * it with an only child that is like it. True if it was removed; either way it may be gone. */
bool kvi_tree_tidy(kvi_index *index, kvi_node *node);

/* The tags in whose queues a node belongs. */
static inline unsigned kvi_tree_leaf_tags(const kvi_node *node) {
    return node->tags & ~(node->tags_below | node->locked_tiers);
}

#endif
