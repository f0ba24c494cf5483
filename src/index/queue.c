#include "index/queue.h"

#include "base/util.h"

static void place(kvi_queue *queue, uint32_t at, kvi_ranked entry) {
    queue->entries[at] = entry;
    entry.node->queue_at[queue->tag] = at;
}

static void sink(kvi_queue *queue, uint32_t at, kvi_ranked entry) {
    const kvi_ranked *entries = queue->entries;
    for (size_t first; (first = (size_t)at * KVI_QUEUE_WIDTH + 1) < queue->count;) {
        size_t least = first, end = KVI_MIN(first + KVI_QUEUE_WIDTH, queue->count);
        for (size_t i = first + 1; i < end; i++)
            least = entries[i].rank < entries[least].rank ? i : least;
        if (entries[least].rank >= entry.rank) break;
        place(queue, at, entries[least]);
        at = (uint32_t)least;
    }
    place(queue, at, entry);
}

static void settle(kvi_queue *queue, uint32_t at, kvi_ranked entry) {
    while (at) {
        uint32_t above = (at - 1) / KVI_QUEUE_WIDTH;
        if (queue->entries[above].rank <= entry.rank) break;
        place(queue, at, queue->entries[above]);
        at = above;
    }
    sink(queue, at, entry);
}

void kvi_queue_put(kvi_queue *queue, kvi_node *node, uint64_t rank) {
    bool queued = node->queued & KVI_BIT(queue->tag);
    uint32_t at = queued ? node->queue_at[queue->tag] : queue->count++;
    node->queued |= KVI_BIT(queue->tag);
    settle(queue, at, (kvi_ranked){rank, node});
}

void kvi_queue_remove(kvi_queue *queue, kvi_node *node) {
    uint32_t at = node->queue_at[queue->tag];
    node->queued &= ~KVI_BIT(queue->tag);
    if (at != --queue->count) settle(queue, at, queue->entries[queue->count]);
}

void kvi_queue_reorder(kvi_queue *queue) {
    if (queue->count < 2) return;
    for (uint32_t at = (queue->count - 2) / KVI_QUEUE_WIDTH + 1; at--;)
        sink(queue, at, queue->entries[at]);
}
