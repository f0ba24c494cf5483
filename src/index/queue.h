/* The leaves of one tag in rank order: a heap of width four whose nodes know their place. */
#ifndef KVI_QUEUE_H
#define KVI_QUEUE_H

#include "index/node.h"

typedef struct kvi_ranked {
    uint64_t rank;
    kvi_node *node;
} kvi_ranked;

enum { KVI_QUEUE_WIDTH = 4 };

typedef struct kvi_queue {
    kvi_ranked *entries; /* the index keeps room for every node, so nothing here can fail */
    uint32_t count;
    uint32_t tag;
} kvi_queue;

/* Adds the node, or moves it if it is queued. */
void kvi_queue_put(kvi_queue *queue, kvi_node *node, uint64_t rank);

void kvi_queue_remove(kvi_queue *queue, kvi_node *node);

/* Restores the order after the entries' ranks were rewritten. */
void kvi_queue_reorder(kvi_queue *queue);

#endif
