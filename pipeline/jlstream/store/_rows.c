/* Reads and writes the records of vector files. rows.py has the NumPy twin.
 *
 * A record is `width` float32 values and a 64-bit checksum. Every read checks it.
 */
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__)
#define DISPATCHED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define DISPATCHED
#endif
#define INLINE static inline __attribute__((always_inline))

enum { COSINE, L2, DOT };
enum { LANES = 16, NEAR = 2, FAR = 8, CACHE_LINE = 64, PREFETCHED_BYTES = 4096, RELEASE_VALUES = 1 << 15 };

#define WEIGHT_STEP 0x9E3779B2u /* Even, so that every weight is odd. */
#define ROW_WEIGHT 0x9E3779B97F4A7C15ull

/* One mapped vector file, as a row of the table that Python passes. */
typedef struct {
    int64_t first, count, address;
} Extent;

typedef struct {
    const Extent *extents;
    Py_ssize_t extent_count;
    const int64_t *rows;
    Py_ssize_t count, width;
} Selection;

INLINE uint64_t checksum(const char *vector, Py_ssize_t width, int64_t row) {
    uint64_t sum = ((uint64_t)row + 1) * ROW_WEIGHT;
    uint32_t weight = 1;
    for (Py_ssize_t i = 0; i < width; i++) {
        uint32_t word;
        memcpy(&word, vector + 4 * i, 4);
        weight += WEIGHT_STEP;
        sum += (uint64_t)word * weight;
    }
    return sum;
}

INLINE int intact(const char *record, Py_ssize_t width, int64_t row) {
    uint64_t stored;
    if (!record) return 0;
    memcpy(&stored, record + 4 * width, 8);
    return stored == checksum(record, width, row);
}

INLINE const char *locate(const Selection *s, int64_t row) {
    if (s->extent_count == 0) return NULL;
    const Extent *extent = s->extents;
    for (Py_ssize_t left = s->extent_count; left > 1; left -= left / 2)
        if (extent[left / 2].first <= row) extent += left / 2;
    if (row < extent->first || row - extent->first >= extent->count) return NULL;
    return (const char *)(intptr_t)extent->address + (row - extent->first) * (4 * s->width + 8);
}

/* While row i is read, ask for the whole of a near row, and for the page of a farther one. */
INLINE void prefetch(const Selection *s, Py_ssize_t i) {
    if (i + FAR < s->count) __builtin_prefetch(locate(s, s->rows[i + FAR]));
    const char *record = i + NEAR >= 0 && i + NEAR < s->count ? locate(s, s->rows[i + NEAR]) : NULL;
    for (Py_ssize_t at = 0; record && at < 4 * s->width + 8 && at < PREFETCHED_BYTES; at += CACHE_LINE)
        __builtin_prefetch(record + at);
}

/* Sums are in float64: float32 squares overflow, and cosines near 1 need the digits. */
#define SUM(result, term)                                     \
    do {                                                      \
        double lanes[LANES] = {0};                            \
        Py_ssize_t at = 0;                                    \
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

INLINE double squared_length(const float *vector, Py_ssize_t width) {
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

INLINE void add_rest(Sums *sums, const float *vector, const double *query, Py_ssize_t at, Py_ssize_t width, int l2) {
    for (; at < width; at++) {
        uint32_t word;
        memcpy(&word, vector + at, 4);
        sums->checksum += (uint64_t)word * (uint32_t)(1 + (at + 1) * WEIGHT_STEP);
        double x = vector[at], q = query[at];
        sums->products += l2 ? (x - q) * (x - q) : x * q;
        sums->squares += x * x;
    }
}

static Sums portable_sums(const float *vector, const double *query, Py_ssize_t width, int l2) {
    Sums sums = {checksum((const char *)vector, width, -1), 0, 0};
    if (l2) {
        SUM(sums.products, (x - q) * (x - q));
    } else {
        SUM(sums.products, x * q);
        SUM(sums.squares, x * x);
    }
    return sums;
}

#if defined(__x86_64__) && !defined(PORTABLE)
#include <immintrin.h>

/* Compilers make poor work of the checksum's widening products, and rescoring is a query's core. */
__attribute__((target("avx2,fma"))) static Sums avx2_sums(const float *vector, const double *query, Py_ssize_t width,
                                                          int l2) {
    __m256i step = _mm256_set1_epi32((int)WEIGHT_STEP), stride = _mm256_slli_epi32(step, 3);
    __m256i even = _mm256_add_epi32(_mm256_mullo_epi32(_mm256_setr_epi32(1, 0, 3, 0, 5, 0, 7, 0), step),
                                    _mm256_set1_epi32(1));
    __m256i odd = _mm256_add_epi32(even, step), checks = _mm256_setzero_si256();
    __m256d products[2] = {{0}}, squares[2] = {{0}};
    Py_ssize_t at = 0;
    for (; at + 8 <= width; at += 8) {
        __m256i words = _mm256_loadu_si256((const __m256i *)(vector + at));
        checks = _mm256_add_epi64(checks, _mm256_add_epi64(_mm256_mul_epu32(words, even),
                                                           _mm256_mul_epu32(_mm256_srli_epi64(words, 32), odd)));
        even = _mm256_add_epi32(even, stride), odd = _mm256_add_epi32(odd, stride);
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
    Sums sums = {0, 0, 0};
    for (int lane = 0; lane < 4; lane++) {
        sums.checksum += (uint64_t)checks[lane];
        sums.products += products[0][lane] + products[1][lane];
        sums.squares += squares[0][lane] + squares[1][lane];
    }
    add_rest(&sums, vector, query, at, width, l2);
    return sums;
}
#endif

static Py_ssize_t fill_costs(const Selection *s, const float *query, double *wide, int metric, double *out) {
    Sums (*sums_of)(const float *, const double *, Py_ssize_t, int) = portable_sums;
#if defined(__x86_64__) && !defined(PORTABLE)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) sums_of = avx2_sums;
#endif
    Py_ssize_t width = s->width;
    for (Py_ssize_t i = -FAR; i < 0; i++) prefetch(s, i);
    for (Py_ssize_t j = 0; j < width; j++) wide[j] = query[j];
    double query_squares = metric == COSINE ? sums_of(query, wide, width, 0).squares : 0;
    for (Py_ssize_t i = 0; i < s->count; i++) {
        const char *record = locate(s, s->rows[i]);
        if (!record) return i;
        prefetch(s, i);
        Sums sums = sums_of((const float *)record, wide, width, metric == L2);
        uint64_t stored;
        memcpy(&stored, record + 4 * width, 8);
        if (stored != sums.checksum + ((uint64_t)s->rows[i] + 1) * ROW_WEIGHT) return i;
        double sum = sums.products;
        if (metric == COSINE && sum != 0) sum = fmax(-1, fmin(1, sum / sqrt(sums.squares * query_squares)));
        out[i] = metric == L2 ? sqrt(sum) : -sum;
    }
    return -1;
}

DISPATCHED static Py_ssize_t fill_vectors(const Selection *s, int unit, const double *centre, double scale, float *out) {
    Py_ssize_t width = s->width;
    for (Py_ssize_t i = 0; i < s->count; i++, out += width) {
        const char *record = locate(s, s->rows[i]);
        const float *vector = (const float *)record;
        prefetch(s, i);
        if (!intact(record, width, s->rows[i])) return i;
        double length = unit ? sqrt(squared_length(vector, width)) : 0;
        double factor = length > 0 ? 1 / length : 1;
        for (Py_ssize_t j = 0; j < width; j++) out[j] = (float)((vector[j] * factor - centre[j]) * scale);
    }
    return -1;
}

DISPATCHED static void fill_records(const char *vectors, Py_ssize_t count, Py_ssize_t width, int64_t first, char *out) {
    for (Py_ssize_t i = 0; i < count; i++, vectors += 4 * width, out += 4 * width + 8) {
        /* The sum is of the copy, so it holds even if the caller's array changes meanwhile. */
        memcpy(out, vectors, 4 * width);
        uint64_t sum = checksum(out, width, first + i);
        memcpy(out + 4 * width, &sum, 8);
    }
}

static Selection selection(Py_buffer *extents, Py_buffer *rows, Py_ssize_t width) {
    return (Selection){extents->buf, extents->len / (Py_ssize_t)sizeof(Extent), rows->buf, rows->len / 8, width};
}

static PyObject *wrong_sizes(void) {
    PyErr_SetString(PyExc_ValueError, "buffer sizes do not agree");
    return NULL;
}

static PyObject *costs(PyObject *module, PyObject *arguments) {
    Py_buffer extents, rows, query, out;
    Py_ssize_t width, damaged = -1;
    int metric;
    if (!PyArg_ParseTuple(arguments, "y*ny*y*iw*", &extents, &width, &rows, &query, &metric, &out)) return NULL;
    Selection s = selection(&extents, &rows, width);
    int fits = width > 0 && query.len / 4 == width && out.len == rows.len;
    double *wide = fits ? PyMem_Malloc(8 * width) : NULL;
    if (wide) {
        /* Short work keeps the GIL: winning it back from a busy thread would take longer. */
        PyThreadState *thread = s.count * width < RELEASE_VALUES ? NULL : PyEval_SaveThread();
        damaged = fill_costs(&s, query.buf, wide, metric, out.buf);
        if (thread) PyEval_RestoreThread(thread);
        PyMem_Free(wide);
    }
    PyBuffer_Release(&extents), PyBuffer_Release(&rows), PyBuffer_Release(&query), PyBuffer_Release(&out);
    return !fits ? wrong_sizes() : wide ? PyLong_FromSsize_t(damaged) : PyErr_NoMemory();
}

static PyObject *gather(PyObject *module, PyObject *arguments) {
    Py_buffer extents, rows, centre, out;
    Py_ssize_t width, damaged = -1;
    int unit;
    double scale;
    if (!PyArg_ParseTuple(arguments, "y*ny*py*dw*", &extents, &width, &rows, &unit, &centre, &scale, &out))
        return NULL;
    Selection s = selection(&extents, &rows, width);
    int fits = width > 0 && centre.len / 8 == width && out.len / 4 / width == s.count;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        damaged = fill_vectors(&s, unit, centre.buf, scale, out.buf);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&extents), PyBuffer_Release(&rows), PyBuffer_Release(&centre), PyBuffer_Release(&out);
    return fits ? PyLong_FromSsize_t(damaged) : wrong_sizes();
}

static PyObject *pack(PyObject *module, PyObject *arguments) {
    Py_buffer vectors, out;
    Py_ssize_t width;
    long long first;
    if (!PyArg_ParseTuple(arguments, "y*nLw*", &vectors, &width, &first, &out)) return NULL;
    Py_ssize_t count = width > 0 ? vectors.len / 4 / width : 0;
    int fits = count > 0 && out.len == count * (4 * width + 8);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        fill_records(vectors.buf, count, width, first, out.buf);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&vectors), PyBuffer_Release(&out);
    return fits ? Py_BuildValue("") : wrong_sizes();
}

static PyMethodDef methods[] = {
    {"costs", costs, METH_VARARGS, NULL},
    {"gather", gather, METH_VARARGS, NULL},
    {"pack", pack, METH_VARARGS, NULL},
    {NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_rows", NULL, 0, methods};

PyMODINIT_FUNC PyInit__rows(void) { return PyModuleDef_Init(&definition); }
