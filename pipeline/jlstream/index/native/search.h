/* One query: order the lists, scan the nearest, and rescore where the error leaves doubt.
 *
 * index/numpy_fallback.py takes the same steps, and index/effort.py explains the stopping rule.
 */
#ifndef JLSTREAM_SEARCH_H
#define JLSTREAM_SEARCH_H

#include "codes.h"
#include "heap.h"

#define LONGEST 0x1p40  /* As in space.py. */
#define L2_REACH 0.05f  /* As in effort.py. */
#define DOT_REACH 0.6f  /* As in effort.py. */
#define ORDERING_Z 1.5f /* Some lists are met a little late. Up to 3, recall gained under 0.0003. */
/* Past this share of |q - c|, the shared table's rounding would widen a band by more than 1%. */
#define COARSE_TABLE 0.09f

enum { LEAST_LISTS = 6 }; /* As in effort.py. */
enum { AHEAD = 8 };       /* Records whose pages are looked up together, so that the waits overlap. */

/* row_set.py */
typedef struct {
    const int64_t *blocks;
    const uint8_t *bits;
    ptrdiff_t count;
} RowSet;

INLINE bool contains(const RowSet *set, int64_t row) {
    const int64_t *block = set->blocks;
    for (ptrdiff_t left = set->count; left > 1; left -= left / 2) block += block[left / 2] <= row >> 16 ? left / 2 : 0;
    if (!set->count || *block != row >> 16) return false;
    return set->bits[(block - set->blocks) << 13 | (row & 0xFFFF) >> 3] >> (row & 7) & 1;
}

typedef struct {
    Space space;
    const ListEntry *lists, *directory;
    RowSet allowed;
    Selection exact; /* The vector files, and the rows that are rescored without an estimate. */
    double scale, z, margin, first_margin;
    ptrdiff_t k;
    Scratch scratch;
    Heap order;      /* The lists still to scan. */
    Heap candidates; /* The low end of each band, and the address of its row's number. */
    Heap estimates;  /* The k least of allowed rows, and their places among the candidates. */
    Heap best;       /* The k least exact costs, and their rows. */
    float reach;     /* What a unit of a list's radius takes off its key. */
    float first;     /* The least estimate of an allowed row. */
    float widest;    /* Of the bands that have been among `estimates`. */
    int64_t scanned, rescored, damaged;
} Search;

/* Whether a row is allowed is put off, unless its estimate is among the best: few others are rescored. */
INLINE void offer(Search *s, const int64_t *row, float value, float low) {
    if (value < kth_least(&s->estimates, s->k)) {
        if (!contains(&s->allowed, *row)) return;
        keep_least(&s->estimates, s->k, value, s->candidates.count);
        s->first = value < s->first ? value : s->first;
        s->widest = value - low > s->widest ? value - low : s->widest;
    }
    append_item(&s->candidates, (Item){low, (intptr_t)row});
}

/* How a list stands to the query: its centroid's cost, and the query as `along` · c + the rest. */
typedef struct {
    float cost, along, rest, slack;
} Bearing;

INLINE Bearing bearing(const Search *s, const List *list, float cost, float length) {
    if (s->space.metric != DOT) {
        float rest = sqrtf(cost > 0 ? cost : 0) + ROUNDING * length + UNDERFLOW;
        return (Bearing){cost, 1, rest, 2 * ROUNDING * rest * rest};
    }
    float squared = inner_product(list->centroid, list->centroid, s->space.width);
    float along = squared > UNDERFLOW ? -cost / squared : 0;
    float rest = sqrtf(squared_distance(s->scratch.vector, list->centroid, along, s->space.width));
    return (Bearing){cost, along, rest + ROUNDING * length, ROUNDING * sqrtf(squared) * length};
}

/* Offers the rows that may be among the best. Returns the least estimate of any row. */
INLINE float scan_list(Search *s, const ListEntry *entry, const List *list, Bearing to) {
    Scratch *scratch = &s->scratch;
    ptrdiff_t dim = padded_dim(&s->space), count = entry->length;
    float times = s->space.metric == DOT ? 1 : 2;
    Terms terms = {&scratch->shared, list->base, to.cost, to.along, times, times * s->z * to.rest, to.slack};
    if (scratch->shared.step * sqrtf(dim / 48.0f) > COARSE_TABLE * to.rest) {
        fill_table(&scratch->own, scratch->projected, list->projected, to.along, dim, scratch->work);
        terms.table = &scratch->own, terms.bases = list->plain;
    }
    float least = estimate(&s->space, list, count, terms, scratch);
    s->scanned += count;
    for (ptrdiff_t at = 0;; at++) {
        if ((at = next_below(scratch->lows, at, count, kth_least(&s->estimates, s->k) + s->widest)) == count) return least;
        offer(s, list->rows + at, scratch->estimates[at], scratch->lows[at]);
    }
}

INLINE double reach(const Search *s, const ListEntry *entry) {
    return s->reach * sqrtf((float)entry->squares / entry->length);
}

/* Puts every list in `order` under a low bound of its key. A negated number marks an exact key. */
INLINE void order_lists(Search *s, float length) {
    Scratch *scratch = &s->scratch;
    List directory = list_at(&s->space, s->directory);
    Terms terms = {&scratch->shared, directory.plain, 0, 0, 1, ORDERING_Z * length, 0};
    if (s->space.metric == DOT)
        terms.constant = -inner_product(scratch->vector, directory.centroid, s->space.width);
    else
        terms = centroid_distances(&s->space, &directory, ORDERING_Z, scratch);
    estimate(&s->space, &directory, s->directory->length, terms, scratch);
    s->reach = DOT_REACH;
    if (s->space.metric != DOT) {
        ptrdiff_t nearest = -1;
        for (ptrdiff_t at = 0; at < s->directory->length; at++)
            if (s->lists[at].length && (nearest < 0 || scratch->estimates[at] < scratch->estimates[nearest])) nearest = at;
        const float *centroid = nearest < 0 ? scratch->vector : list_at(&s->space, s->lists + nearest).centroid;
        s->reach = L2_REACH * sqrtf(squared_distance(scratch->vector, centroid, 1, s->space.width));
    }
    for (ptrdiff_t number = 0; number < s->directory->length; number++) {
        const ListEntry *entry = s->lists + number;
        if (entry->length) append_item(&s->order, (Item){scratch->lows[number] - reach(s, entry), number});
    }
    heapify(&s->order);
}

DISPATCHED static void scan_lists(Search *s, float length) {
    Scratch *scratch = &s->scratch;
    fill_table(&scratch->shared, scratch->projected, scratch->projected, 0, padded_dim(&s->space), scratch->work);
    order_lists(s, length);
    s->first = INFINITY, s->widest = 0;
    double seen = 0, mean = 0, squares = 0; /* Of the gaps from a list's key to its least estimate. */
    while (s->order.count) {
        Item next = s->order.items[0];
        const ListEntry *entry = s->lists + (next.value < 0 ? ~next.value : next.value);
        List list = list_at(&s->space, entry);
        if (next.value >= 0) {
            double cost = s->space.metric == DOT ? -inner_product(scratch->vector, list.centroid, s->space.width)
                                                 : squared_distance(scratch->vector, list.centroid, 1, s->space.width);
            sift_down(&s->order, 0, (Item){cost - reach(s, entry), ~next.value});
            continue;
        }
        pop(&s->order);
        Bearing to = bearing(s, &list, next.key + reach(s, entry), length);
        if (seen >= LEAST_LISTS) {
            double deviation = (1 + 2 / seen) * sqrt(squares / (seen - 1)), gap = mean - s->margin * deviation;
            if (next.key + (gap < 0 ? gap : 0) - to.slack >= kth_least(&s->estimates, s->k)
                && next.key + mean - s->first_margin * deviation >= s->first)
                return;
        }
        if (entry->kind == IDENTICAL) {
            for (ptrdiff_t at = 0, taken = 0; at < entry->length && taken < s->k; at++)
                if (contains(&s->allowed, list.rows[at])) offer(s, list.rows + at, to.cost, to.cost - to.slack), taken++;
            continue;
        }
        for (ptrdiff_t at = 0; at < 2 && at < s->order.count; at++)
            if (s->order.items[at].value >= 0)
                prefetch_vector(list_at(&s->space, s->lists + s->order.items[at].value).centroid, s->space.width);
        double gap = scan_list(s, entry, &list, to) - next.key, change = gap - mean;
        mean += change / ++seen, squares += change * (gap - mean);
    }
}

INLINE void rescore(Search *s, const ExactQuery *query, int64_t row, const void *next) {
    double cost;
    if (exact_cost(query, locate(&s->exact, row), row, next, &cost))
        keep_least(&s->best, s->k, cost, row);
    else if (s->damaged < 0)
        s->damaged = row;
    s->rescored++;
}

/* The worst of the best exact costs, in the units of the estimates. */
INLINE double worst_hit(const Search *s, const ExactQuery *query) {
    double cost = kth_least(&s->best, s->k);
    if (s->space.metric == COSINE) return 2 + 2 * cost;
    if (s->space.metric == L2) return cost * s->scale * cost * s->scale;
    return query->squares > 0 ? cost * s->scale / sqrt(query->squares) : cost;
}

/* Rescores those of a few rows whose keys still beat the worst hit. */
static void rescore_group(Search *s, const ExactQuery *query, const Item *rows, ptrdiff_t count) {
    const char *records[2 * AHEAD + 1];
    for (ptrdiff_t i = 0; i < count; i++) records[i] = locate(&s->exact, rows[i].value);
    for (ptrdiff_t i = 0; i < count; i++)
        if (records[i]) prefetch(records[i]), prefetch(records[i] + 4 * s->space.width);
    records[count] = NULL;
    for (ptrdiff_t i = 0; i < count && rows[i].key < worst_hit(s, query); i++) rescore(s, query, rows[i].value, records[i + 1]);
}

/* Rescores the best estimates, then the rest from the lowest band up, until the next cannot win. */
static void rescore_candidates(Search *s, const ExactQuery *query) {
    Heap *candidates = &s->candidates;
    Item group[2 * AHEAD], *items = candidates->items;
    ptrdiff_t count = 0, kept = 0;
    if (candidates->out_of_memory) return;
    for (ptrdiff_t at = 0; at < s->estimates.count; at++) {
        Item *likely = items - s->estimates.items[at].value;
        group[count++] = (Item){-INFINITY, *(const int64_t *)(intptr_t)likely->value};
        likely->key = INFINITY;
        if (count == 2 * AHEAD || at + 1 == s->estimates.count) rescore_group(s, query, group, count), count = 0;
    }
    double worst = worst_hit(s, query);
    for (ptrdiff_t at = 0; at < candidates->count; at++) items[kept] = items[at], kept += items[at].key < worst;
    candidates->count = 0;
    for (ptrdiff_t at = 0; at < kept; at++) items[at].value = *(const int64_t *)(intptr_t)items[at].value;
    for (ptrdiff_t at = 0; at < kept; at++)
        if (contains(&s->allowed, items[at].value)) items[candidates->count++] = items[at];
    heapify(candidates);
    do {
        worst = worst_hit(s, query);
        for (count = 0; count < AHEAD && candidates->count && items[0].key < worst;) group[count++] = pop(candidates);
        rescore_group(s, query, group, count);
    } while (count && s->damaged < 0);
}

/* Brings the query to the index's scale, and projects it. `projected` is that of its unit vector,
 * where Python has worked it out; else `map` applies, or without one the rows are projections. */
DISPATCHED static bool prepare(Search *s, const ExactQuery *query, const struct path *path, const struct hadamard *map,
                               const float *projected, float *scaled_length) {
    Scratch *scratch = &s->scratch;
    double length = sqrt(query->squares), wanted = s->space.metric == L2 ? fmin(length * s->scale, LONGEST) : length > 0;
    double factor = s->space.metric == L2 && wanted < LONGEST ? s->scale : length > 0 ? wanted * (1 / length) : 0;
    for (ptrdiff_t j = 0; j < s->space.width; j++) scratch->vector[j] = query->values[j] * factor;
    *scaled_length = wanted;
    if (map) return hadamard_apply(path, false, *map, scratch->vector, scratch->projected, 1);
    for (ptrdiff_t j = 0; j < s->space.dim; j++) scratch->projected[j] = projected ? projected[j] * wanted : scratch->vector[j];
    return true;
}

/* Writes the `wanted` best as (cost, row), lowest first, and returns how many there are. */
static ptrdiff_t finish_search(Search *s, const ExactQuery *query, ptrdiff_t wanted, Item *hits) {
    for (ptrdiff_t i = 0; i < s->exact.count && s->damaged < 0; i++) rescore(s, query, s->exact.rows[i], look_ahead(&s->exact, i));
    rescore_candidates(s, query);
    heapify(&s->best);
    ptrdiff_t count = s->best.count;
    for (ptrdiff_t at = count; at--;) {
        Item worst = pop(&s->best);
        if (at < wanted) hits[at] = (Item){-worst.key, -worst.value};
    }
    s->order.count = s->candidates.count = s->estimates.count = 0;
    return count < wanted ? count : wanted;
}

#endif
