/* An intrusive, circular, doubly linked list. A link that is in no list points to itself. */
#ifndef KVI_LIST_H
#define KVI_LIST_H

#include <stdbool.h>
#include <stddef.h>

typedef struct kvi_list {
    struct kvi_list *next, *previous;
} kvi_list;

#define KVI_OWNER(link, type, member) ((type *)((char *)(link)-offsetof(type, member)))

static inline void kvi_list_init(kvi_list *list) {
    list->next = list->previous = list;
}

static inline bool kvi_list_empty(const kvi_list *list) {
    return list->next == list;
}

static inline void kvi_list_append(kvi_list *list, kvi_list *link) {
    link->next = list;
    link->previous = list->previous;
    list->previous->next = link;
    list->previous = link;
}

static inline void kvi_list_remove(kvi_list *link) {
    link->previous->next = link->next;
    link->next->previous = link->previous;
    kvi_list_init(link);
}

#endif
