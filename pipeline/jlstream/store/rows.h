/* Checked reads of the records of vector files, free of Python. The index's search uses them too.
 *
 * A record is `width` float32 values and a 64-bit checksum. Every read checks it.
 */
#ifndef JLSTREAM_ROWS_H
#define JLSTREAM_ROWS_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__)
#define DISPATCHED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define DISPATCHED
#endif
#if defined(__x86_64__) && !defined(PORTABLE)
#include <immintrin.h>
#define AVX2 __attribute__((target("avx2,fma")))
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#endif
#ifndef INLINE
#define INLINE static inline __attribute__((always_inline))
#endif

enum { COSINE, L2, DOT };
enum { LANES = 16, NEAR = 3, FAR = 12, LINE_VALUES = 16, PREFETCHED_VALUES = 1024 };

#define WEIGHT_STEP 0x9E3779B2u /* Even, so that every weight is odd. */
#define ROW_WEIGHT 0x9E3779B97F4A7C15ull

/* One mapped vector file, as a row of the table that Python passes. */
typedef struct {
    int64_t first, count, address;
} Extent;

typedef struct {
    const Extent *extents;
    ptrdiff_t extent_count;
    const int64_t *rows;
    ptrdiff_t count, width;
} Selection;

/* The checksum's terms for the values from `at` on. */
INLINE uint64_t weighted_words(const char *vector, ptrdiff_t at, ptrdiff_t width) {
    uint64_t sum = 0;
    for (uint32_t word, weight = 1 + (uint32_t)at * WEIGHT_STEP; at < width; at++) {
        memcpy(&word, vector + 4 * at, 4);
        weight += WEIGHT_STEP;
        sum += (uint64_t)word * weight;
    }
    return sum;
}

#ifdef AVX2
/* Compilers make poor work of the checksum's widening products. These take eight values a step. */
typedef struct {
    __m256i even, odd, sums;
} Checks;

AVX2 INLINE Checks start_checks(void) {
    __m256i step = _mm256_set1_epi32((int)WEIGHT_STEP), places = _mm256_setr_epi32(1, 0, 3, 0, 5, 0, 7, 0);
    __m256i even = _mm256_add_epi32(_mm256_mullo_epi32(places, step), _mm256_set1_epi32(1));
    return (Checks){even, _mm256_add_epi32(even, step), _mm256_setzero_si256()};
}

AVX2 INLINE void add_checks(Checks *c, const void *values) {
    __m256i words = _mm256_loadu_si256(values), stride = _mm256_set1_epi32((int)(8 * WEIGHT_STEP));
    __m256i odd = _mm256_mul_epu32(_mm256_srli_epi64(words, 32), c->odd);
    c->sums = _mm256_add_epi64(c->sums, _mm256_add_epi64(_mm256_mul_epu32(words, c->even), odd));
    c->even = _mm256_add_epi32(c->even, stride), c->odd = _mm256_add_epi32(c->odd, stride);
}

AVX2 INLINE uint64_t total_checks(const Checks *c) {
    return (uint64_t)c->sums[0] + (uint64_t)c->sums[1] + (uint64_t)c->sums[2] + (uint64_t)c->sums[3];
}

AVX2 static uint64_t avx2_weighted_words(const char *vector, ptrdiff_t width) {
    Checks checks = start_checks();
    ptrdiff_t at = 0;
    for (; at + 8 <= width; at += 8) add_checks(&checks, vector + 4 * at);
    return total_checks(&checks) + weighted_words(vector, at, width);
}
#endif

INLINE uint64_t checksum(const char *vector, ptrdiff_t width, int64_t row) {
    uint64_t start = ((uint64_t)row + 1) * ROW_WEIGHT;
#ifdef AVX2
    if (HAS_AVX2) return start + avx2_weighted_words(vector, width);
#endif
    return start + weighted_words(vector, 0, width);
}

INLINE int intact(const char *record, ptrdiff_t width, int64_t row) {
    uint64_t stored;
    if (!record) return 0;
    memcpy(&stored, record + 4 * width, 8);
    return stored == checksum(record, width, row);
}

INLINE const char *locate(const Selection *s, int64_t row) {
    if (s->extent_count == 0) return NULL;
    const Extent *extent = s->extents;
    for (ptrdiff_t left = s->extent_count; left > 1; left -= left / 2)
        if (extent[left / 2].first <= row) extent += left / 2;
    if (row < extent->first || row - extent->first >= extent->count) return NULL;
    return (const char *)(intptr_t)extent->address + (row - extent->first) * (4 * s->width + 8);
}

/* Into the second-level cache, which can wait on more lines at once than the first. */
INLINE void prefetch(const void *address) { __builtin_prefetch(address, 0, 2); }

INLINE void prefetch_vector(const float *vector, ptrdiff_t width) {
    for (ptrdiff_t at = 0; vector && at <= width && at < PREFETCHED_VALUES; at += LINE_VALUES) prefetch(vector + at);
}

/* While row i is read: asks for the page of a far row, and returns a near one, or NULL. */
INLINE const float *look_ahead(const Selection *s, ptrdiff_t i) {
    if (i + FAR < s->count) prefetch(locate(s, s->rows[i + FAR]));
    return i + NEAR >= 0 && i + NEAR < s->count ? (const float *)locate(s, s->rows[i + NEAR]) : NULL;
}

/* Sums are in float64: float32 squares overflow, and cosines near 1 need the digits. */
#define SUM(result, term)                                     \
    do {                                                      \
        double lanes[LANES] = {0};                            \
        ptrdiff_t at = 0;                                    \
        for (; at + LANES <= width; at += LANES)              \
            for (int lane = 0; lane < LANES; lane++) {        \
                double x = vector[at + lane];                 \
                double q __attribute__((unused)) = query[at + lane]; \
                lanes[lane] += (term);                        \
            }                                                 \
        for (result = 0; at < width; at++) {                  \
            double x = vector[at];                            \
            double q __attribute__((unused)) = query[at];     \
            result += (term);                                 \
        }                                                     \
        for (int lane = 0; lane < LANES / 2; lane++) result += lanes[lane] + lanes[lane + LANES / 2]; \
    } while (0)

INLINE double squared_length(const float *vector, ptrdiff_t width) {
    const float *query = vector;
    double sum;
    SUM(sum, x * x);
    return sum;
}

/* What one pass over a record gives. `products` are squared differences under L2. */
typedef struct {
    uint64_t checksum;
    double products, squares;
} Sums;

INLINE void add_rest(Sums *sums, const float *vector, const double *query, ptrdiff_t at, ptrdiff_t width, int l2) {
    sums->checksum += weighted_words((const char *)vector, at, width);
    for (; at < width; at++) {
        double x = vector[at], q = query[at];
        sums->products += l2 ? (x - q) * (x - q) : x * q;
        sums->squares += x * x;
    }
}

static Sums portable_sums(const float *vector, const float *next, const double *query, ptrdiff_t width, int l2) {
    prefetch_vector(next, width);
    Sums sums = {weighted_words((const char *)vector, 0, width), 0, 0};
    if (l2) {
        SUM(sums.products, (x - q) * (x - q));
    } else {
        SUM(sums.products, x * q);
        SUM(sums.squares, x * x);
    }
    return sums;
}

#ifdef AVX2
AVX2 static Sums avx2_sums(const float *vector, const float *next, const double *query, ptrdiff_t width, int l2) {
    Checks checks = start_checks();
    __m256d products[2] = {{0}}, squares[2] = {{0}};
    ptrdiff_t at = 0;
    for (; at + 8 <= width; at += 8) {
        prefetch(next + at); /* Between the sums, so that the requests do not queue. */
        add_checks(&checks, vector + at);
        for (int half = 0; half < 2; half++) {
            __m256d x = _mm256_cvtps_pd(_mm_loadu_ps(vector + at + 4 * half));
            __m256d q = _mm256_loadu_pd(query + at + 4 * half);
            if (l2)
                x = q = x - q;
            else
                squares[half] = _mm256_fmadd_pd(x, x, squares[half]);
            products[half] = _mm256_fmadd_pd(x, q, products[half]);
        }
    }
    Sums sums = {total_checks(&checks), 0, 0};
    for (int lane = 0; lane < 4; lane++) {
        sums.products += products[0][lane] + products[1][lane];
        sums.squares += squares[0][lane] + squares[1][lane];
    }
    add_rest(&sums, vector, query, at, width, l2);
    return sums;
}
#endif

/* A query, ready to be compared with records. */
typedef struct {
    Sums (*sums_of)(const float *, const float *, const double *, ptrdiff_t, int);
    const double *values;
    double squares;
    ptrdiff_t width;
    int metric;
} ExactQuery;

/* `wide` is room for `width` values. */
INLINE ExactQuery exact_query(const float *query, double *wide, ptrdiff_t width, int metric) {
    ExactQuery exact = {portable_sums, wide, 0, width, metric};
#ifdef AVX2
    if (HAS_AVX2) exact.sums_of = avx2_sums;
#endif
    for (ptrdiff_t j = 0; j < width; j++) wide[j] = query[j];
    exact.squares = exact.sums_of(query, query, wide, width, 0).squares;
    return exact;
}

/* Finds a record's distance or negated similarity, and prefetches `next`. False if it is damaged. */
INLINE bool exact_cost(const ExactQuery *query, const char *record, int64_t row, const float *next, double *cost) {
    if (!record) return false;
    const float *vector = (const float *)record;
    Sums sums = query->sums_of(vector, next ? next : vector, query->values, query->width, query->metric == L2);
    uint64_t stored;
    memcpy(&stored, record + 4 * query->width, 8);
    double sum = sums.products;
    if (query->metric == COSINE && sum != 0) sum = fmax(-1, fmin(1, sum / sqrt(sums.squares * query->squares)));
    *cost = query->metric == L2 ? sqrt(sum) : -sum;
    return stored == sums.checksum + ((uint64_t)row + 1) * ROW_WEIGHT;
}

#endif
