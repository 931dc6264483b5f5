/* A growing binary heap with the least key on top. Equal keys are ordered by value. */
#ifndef JLSTREAM_HEAP_H
#define JLSTREAM_HEAP_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

typedef struct {
    double key;
    int64_t value;
} Item;

typedef struct {
    Item *items;
    ptrdiff_t count, room;
    bool out_of_memory;
} Heap;

static inline bool precedes(Item a, Item b) { return __builtin_expect(a.key == b.key, 0) ? a.value < b.value : a.key < b.key; }

/* Adds an item at the end, out of order until `heapify`. */
static inline void append_item(Heap *heap, Item item) {
    if (heap->count == heap->room) {
        Item *items = realloc(heap->items, (2 * heap->room + 1024) * sizeof(Item));
        if (!items) {
            heap->out_of_memory = true;
            return;
        }
        heap->items = items, heap->room = 2 * heap->room + 1024;
    }
    heap->items[heap->count++] = item;
}

static inline void sift_down(Heap *heap, ptrdiff_t at, Item item) {
    Item *items = heap->items;
    for (ptrdiff_t child, count = heap->count; (child = 2 * at + 1) < count; at = child) {
        if (child + 1 < count) child += precedes(items[child + 1], items[child]);
        if (!precedes(items[child], item)) break;
        items[at] = items[child];
    }
    items[at] = item;
}

static inline void heapify(Heap *heap) {
    for (ptrdiff_t at = heap->count / 2; at--;) sift_down(heap, at, heap->items[at]);
}

static inline Item pop(Heap *heap) {
    Item top = heap->items[0];
    if (--heap->count) sift_down(heap, 0, heap->items[heap->count]);
    return top;
}

/* Keeps the k least items that it is given. They are negated, so that the greatest is on top. */
static inline void keep_least(Heap *heap, ptrdiff_t k, double key, int64_t value) {
    Item item = {-key, -value};
    if (heap->count < k) {
        append_item(heap, item);
        if (heap->count == k) heapify(heap);
    } else if (precedes(heap->items[0], item)) {
        sift_down(heap, 0, item);
    }
}

static inline double kth_least(const Heap *heap, ptrdiff_t k) { return heap->count < k ? INFINITY : -heap->items[0].key; }

#endif
