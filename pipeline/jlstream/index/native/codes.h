/* Sign codes: writing them into a list, and estimating a query's cost for each of its rows.
 *
 * index/inverted_list.py gives the layout of a list, and index/numpy_fallback.py the formulas.
 */
#ifndef JLSTREAM_CODES_H
#define JLSTREAM_CODES_H

#include "../../projection/native/hadamard.h"
#include "../../store/rows.h"

enum { BLOCK = 32 };                   /* FAISS packs and scans this many rows together. */
enum { ORDINARY, IDENTICAL, RETIRED }; /* Kinds of list. */

#define ROUNDING 1e-6f   /* Of float32 sums, relative: about 16 units in the last place. */
#define STRAY 1.6        /* As in lists.py. */
#define UNDERFLOW 1e-18f /* A length below this has no square in float32. */

typedef float Floats FLOATS(8);
typedef int32_t Lanes __attribute__((vector_size(32)));
#define AT(pointer) (*(Floats *)(pointer))
#define PICK(mask, a, b) ((Floats)(((mask) & (Lanes)(a)) | (~(mask) & (Lanes)(b))))
#define TOTAL(v) (((v)[0] + (v)[4]) + ((v)[1] + (v)[5]) + (((v)[2] + (v)[6]) + ((v)[3] + (v)[7])))

/* faiss::accumulate_to_mem */
typedef void FastScan(int queries, size_t rows, int quads, const uint8_t *codes, const uint8_t *table, uint16_t *sums);

typedef struct {
    int metric;
    ptrdiff_t width, dim;
    double map_variance;
    FastScan *scan;
} Space;

/* ENTRY in lists.py. */
typedef struct {
    int64_t address, capacity, length, kind, strays;
    double squares;
} ListEntry;

typedef struct {
    uint8_t *codes;
    float *base, *factor, *error, *plain;
    int64_t *rows;
    float *projected, *centroid;
} List;

INLINE ptrdiff_t padded_dim(const Space *space) { return (space->dim + 7) / 8 * 8; }

INLINE List list_at(const Space *space, const ListEntry *entry) {
    ptrdiff_t rows = entry->capacity, dim = padded_dim(space);
    uint8_t *codes = (uint8_t *)(intptr_t)entry->address;
    float *at = (float *)(codes + rows * dim / 8);
    return (List){codes, at, at + rows, at + 2 * rows, at + 3 * rows, (int64_t *)(at + 4 * rows), at + 6 * rows, at + 6 * rows + dim};
}

/* A bit for each lane that a comparison set. */
INLINE unsigned lane_bits(const Lanes *mask) {
#if defined(__x86_64__) && !defined(PORTABLE)
    Lanes m = *mask;
    typedef int32_t Half __attribute__((vector_size(16)));
    return _mm_movemask_ps((__m128)(Half){m[0], m[1], m[2], m[3]}) | _mm_movemask_ps((__m128)(Half){m[4], m[5], m[6], m[7]}) << 4;
#else
    Lanes bits = *mask & (Lanes){1, 2, 4, 8, 16, 32, 64, 128};
    return TOTAL(bits);
#endif
}

/* Returns the first place from `at` on whose value is below `bound`. Values are padded with infinity. */
INLINE ptrdiff_t next_below(const float *values, ptrdiff_t at, ptrdiff_t count, float bound) {
    for (; at < count; at += 8) {
        Lanes below = AT(values + at) < bound;
        unsigned bits = lane_bits(&below);
        if (bits) return at + __builtin_ctz(bits);
    }
    return count;
}

/* Sums `term` of x and y, which run over the arrays `a` and `b`. */
#define SUM_OVER(result, a, b, count, term)                                \
    do {                                                                   \
        Floats sums[4] = {{0}};                                            \
        ptrdiff_t at = 0;                                                  \
        for (; at + 32 <= (count); at += 32)                               \
            for (int i = 0; i < 4; i++) {                                  \
                Floats x = AT((a) + at + 8 * i), y = AT((b) + at + 8 * i); \
                sums[i] += (term);                                         \
            }                                                              \
        for (; at + 8 <= (count); at += 8) {                               \
            Floats x = AT((a) + at), y = AT((b) + at);                     \
            sums[0] += (term);                                             \
        }                                                                  \
        Floats sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);            \
        for (result = TOTAL(sum); at < (count); at++) {                    \
            float x = (a)[at], y = (b)[at];                                \
            result += (term);                                              \
        }                                                                  \
    } while (0)

/* |a - times · b|² */
INLINE float squared_distance(const float *a, const float *b, float times, ptrdiff_t count) {
    float result;
    SUM_OVER(result, a, b, count, (x - times * y) * (x - times * y));
    return result;
}

INLINE float inner_product(const float *a, const float *b, ptrdiff_t count) {
    float result;
    SUM_OVER(result, a, b, count, x * y);
    return result;
}

/* The byte of a row's first four bits. Each further four lie 16 bytes on. */
INLINE ptrdiff_t code_offset(ptrdiff_t place, ptrdiff_t dim) {
    return place / BLOCK * 4 * dim + place % 8 * 2 + place % 16 / 8;
}

/* Codes a row behind the list's length. Readers may be scanning the other half of each byte. */
INLINE void append_row(const Space *space, ListEntry *entry, const float *vector, const float *projected, int64_t row) {
    List list = list_at(space, entry);
    ptrdiff_t place = entry->length++, dim = padded_dim(space), shift = place % BLOCK / 16 * 4;
    uint8_t *code = list.codes + code_offset(place, dim), kept = 0xF0 >> shift;
    Floats squares = {0}, sizes = {0}, shifts = {0};
    for (ptrdiff_t at = 0; at < dim; at += 8, code += 32) {
        Floats centre = AT(list.projected + at), y = AT(projected + at) - centre;
        Lanes positive = y > 0;
        squares += y * y, sizes += PICK(positive, y, -y), shifts += PICK(positive, centre, -centre);
        unsigned bits = lane_bits(&positive);
        code[0] = (code[0] & kept) | (bits & 15) << shift;
        code[16] = (code[16] & kept) | bits >> 4 << shift;
    }
    float size = TOTAL(sizes), factor = size > 0 ? TOTAL(squares) / size : 0;
    float variance = space->map_variance;
    if (size > 0 && space->dim > 1) variance += fmaxf(0, space->dim * factor / size - 1) / (space->dim - 1);
    float residual = squared_distance(vector, list.centroid, 1, space->width), plain = residual;
    if (space->metric == DOT) SUM_OVER(plain, vector, list.centroid, space->width, (y - x) * y);
    float length = sqrtf(inner_product(vector, vector, space->width));
    list.base[place] = plain + (space->metric == DOT ? 1 : 2) * factor * TOTAL(shifts);
    list.factor[place] = factor;
    list.error[place] = sqrtf(residual * variance) + ROUNDING / 4 * length + UNDERFLOW;
    list.plain[place] = plain;
    list.rows[place] = row;
    entry->strays += place && residual * place > STRAY * STRAY * entry->squares;
    entry->squares += residual;
}

/* For a row's signs s, and the vector v that the table was made of: ⟨s, v⟩ ≈ step · sum - offset. */
typedef struct {
    uint8_t *entries;
    float step, offset;
} Table;

/* Makes the table of `projected` - times · `centre`. `work` is room for as many values. */
INLINE void fill_table(Table *table, const float *projected, const float *centre, float times, ptrdiff_t dim, float *work) {
    Floats sizes = {0}, widest = {0};
    for (ptrdiff_t at = 0; at < dim; at += 8) {
        Floats v = AT(work + at) = AT(projected + at) - times * AT(centre + at), size = PICK(v > 0, v, -v);
        sizes += size;
        size += (Floats){size[1], size[0], size[3], size[2], size[5], size[4], size[7], size[6]};
        size += (Floats){size[2], size[3], size[0], size[1], size[6], size[7], size[4], size[5]};
        widest = PICK(size > widest, size, widest);
    }
    /* With rounding, an entry must fit 8 bits and a row's sum 16. */
    float step = fmaxf(2 * fmaxf(fmaxf(widest[0], widest[4]) / 252, TOTAL(sizes) / (65500 - dim / 2)), 1e-36f);
    Lanes totals = {0};
    for (ptrdiff_t at = 0; at < dim; at += 8) {
        Lanes levels = __builtin_convertvector(AT(work + at) * (2 / step) + 256.5f, Lanes) - 256, lowest = levels & (levels < 0);
        totals += levels - 2 * lowest;
        AT(work + at) = (Floats)levels;
    }
    for (ptrdiff_t at = 0; at < dim; at += 4) { /* Eight entries at once, a byte each. */
        int32_t a[4];
        memcpy(a, work + at, 16);
        int64_t lowest = (a[0] & a[0] >> 31) + (a[1] & a[1] >> 31) + (a[2] & a[2] >> 31) + (a[3] & a[3] >> 31);
        uint64_t ones = 0x0101010101010101;
        uint64_t low = a[0] * (uint64_t)0x0100010001000100 + a[1] * (uint64_t)0x0101000001010000 + a[2] * (ones << 32) - lowest * ones;
        uint64_t high = low + a[3] * ones;
        memcpy(table->entries + 4 * at, &low, 8), memcpy(table->entries + 4 * at + 8, &high, 8);
    }
    table->step = step, table->offset = step * TOTAL(totals) / 2;
}

/* Stands in where FAISS's kernel cannot be reached. */
static void portable_scan(int queries, size_t rows, int quads, const uint8_t *codes, const uint8_t *table, uint16_t *sums) {
    for (size_t row = 0; row < rows; row++) {
        const uint8_t *code = codes + code_offset(row, 4 * quads);
        unsigned sum = 0, shift = row % BLOCK / 16 * 4;
        for (int at = 0; at < 16 * quads; at += 16) sum += table[at + (code[at] >> shift & 15)];
        sums[row] = sum;
    }
}

/* A row's estimate is constant + weight · bases[row] - times · factor[row] · ⟨s, v⟩.
 * Its band reaches width · error[row] + slack to either side. */
typedef struct {
    const Table *table;
    const float *bases;
    float constant, weight, times, width, slack;
} Terms;

/* Working memory for the longest list. */
typedef struct {
    Table shared, own;
    float *vector, *projected, *work, *estimates, *lows;
    uint16_t *sums;
    void *memory;
} Scratch;

static bool make_scratch(Scratch *s, const Space *space, ptrdiff_t rows) {
    ptrdiff_t dim = padded_dim(space);
    rows = (rows / BLOCK + 2) * BLOCK;
    if (posix_memalign(&s->memory, 64, 4 * (4 * dim + 3 * rows + space->width))) return false;
    float *at = memset(s->memory, 0, 4 * 4 * dim);
    s->shared.entries = (uint8_t *)at, s->own.entries = (uint8_t *)(at + dim);
    s->projected = at + 2 * dim, s->work = at + 3 * dim, at += 4 * dim;
    s->estimates = at, s->lows = at + rows, s->sums = (uint16_t *)(at + 2 * rows), s->vector = at + 3 * rows;
    return true;
}

/* Fills in the estimate and the low end of the band for `count` rows. Returns the least estimate. */
INLINE float estimate(const Space *space, const List *list, ptrdiff_t count, Terms terms, Scratch *s) {
    const float *factors = list->factor, *errors = list->error;
    for (ptrdiff_t at = 0; at < count; at += LINE_FLOATS) prefetch(terms.bases + at), prefetch(factors + at), prefetch(errors + at);
    space->scan(1, (count + BLOCK - 1) / BLOCK * BLOCK, padded_dim(space) / 4, list->codes, terms.table->entries, s->sums);
    float step = terms.times * terms.table->step, offset = terms.times * terms.table->offset;
    float *estimates = s->estimates, *lows = s->lows;
    const uint16_t *sum = s->sums;
    Floats never = (Floats){0} + INFINITY, least = never;
    ptrdiff_t at = 0;
    for (; at < count; at += 8, sum += 8) {
        Floats sums = __builtin_convertvector((Lanes){sum[0], sum[1], sum[2], sum[3], sum[4], sum[5], sum[6], sum[7]}, Floats);
        Floats value = terms.constant + terms.weight * AT(terms.bases + at) - AT(factors + at) * (step * sums - offset);
        Floats low = value - terms.width * AT(errors + at) - terms.slack;
        if (at + 8 > count) {
            Lanes inside = (Lanes){0, 1, 2, 3, 4, 5, 6, 7} < (int32_t)(count - at);
            value = PICK(inside, value, never), low = PICK(inside, low, never);
        }
        AT(estimates + at) = value, AT(lows + at) = low;
        least = PICK(value < least, value, least);
    }
    AT(estimates + at) = AT(lows + at) = never;
    float result = least[0];
    for (int lane = 1; lane < 8; lane++) result = least[lane] < result ? least[lane] : result;
    return result;
}

/* The terms for squared distances from `s->vector` to the centroids, which are the directory's rows. */
INLINE Terms centroid_distances(const Space *space, const List *directory, float z, Scratch *s) {
    float squared = squared_distance(s->vector, directory->centroid, 1, space->width);
    fill_table(&s->own, s->projected, directory->projected, 1, padded_dim(space), s->work);
    return (Terms){&s->own, directory->plain, squared, 1, 2, 2 * z * sqrtf(squared), 2 * ROUNDING * squared};
}

#endif
