/* Reads and writes the records of vector files. rows.py has the NumPy twin.
 *
 * A record is `width` float32 values and a 64-bit checksum. Every read checks it.
 */
#include <Python.h>
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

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
#define INLINE static inline __attribute__((always_inline))

enum { COSINE, L2, DOT };
enum { LANES = 16, NEAR = 3, FAR = 12, LINE_VALUES = 16, PREFETCHED_VALUES = 1024, RELEASE_VALUES = 1 << 15 };
enum { WRITE_BYTES = 1 << 19 }; /* Small enough to stay in the processor's cache until it is written. */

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

/* The checksum's terms for the values from `at` on. */
INLINE uint64_t weighted_words(const char *vector, Py_ssize_t at, Py_ssize_t width) {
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

AVX2 static uint64_t avx2_weighted_words(const char *vector, Py_ssize_t width) {
    Checks checks = start_checks();
    Py_ssize_t at = 0;
    for (; at + 8 <= width; at += 8) add_checks(&checks, vector + 4 * at);
    return total_checks(&checks) + weighted_words(vector, at, width);
}
#endif

INLINE uint64_t checksum(const char *vector, Py_ssize_t width, int64_t row) {
    uint64_t start = ((uint64_t)row + 1) * ROW_WEIGHT;
#ifdef AVX2
    if (HAS_AVX2) return start + avx2_weighted_words(vector, width);
#endif
    return start + weighted_words(vector, 0, width);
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

/* Into the second-level cache, which can wait on more lines at once than the first. */
INLINE void prefetch(const void *address) { __builtin_prefetch(address, 0, 2); }

INLINE void prefetch_vector(const float *vector, Py_ssize_t width) {
    for (Py_ssize_t at = 0; vector && at <= width && at < PREFETCHED_VALUES; at += LINE_VALUES) prefetch(vector + at);
}

/* While row i is read: asks for the page of a far row, and returns a near one, or NULL. */
INLINE const float *look_ahead(const Selection *s, Py_ssize_t i) {
    if (i + FAR < s->count) prefetch(locate(s, s->rows[i + FAR]));
    return i + NEAR >= 0 && i + NEAR < s->count ? (const float *)locate(s, s->rows[i + NEAR]) : NULL;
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
    sums->checksum += weighted_words((const char *)vector, at, width);
    for (; at < width; at++) {
        double x = vector[at], q = query[at];
        sums->products += l2 ? (x - q) * (x - q) : x * q;
        sums->squares += x * x;
    }
}

static Sums portable_sums(const float *vector, const float *next, const double *query, Py_ssize_t width, int l2) {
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
AVX2 static Sums avx2_sums(const float *vector, const float *next, const double *query, Py_ssize_t width, int l2) {
    Checks checks = start_checks();
    __m256d products[2] = {{0}}, squares[2] = {{0}};
    Py_ssize_t at = 0;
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

static Py_ssize_t fill_costs(const Selection *s, const float *query, double *wide, int metric, double *out) {
    Sums (*sums_of)(const float *, const float *, const double *, Py_ssize_t, int) = portable_sums;
#ifdef AVX2
    if (HAS_AVX2) sums_of = avx2_sums;
#endif
    Py_ssize_t width = s->width;
    for (Py_ssize_t i = -FAR; i < 0; i++) prefetch_vector(look_ahead(s, i), width);
    for (Py_ssize_t j = 0; j < width; j++) wide[j] = query[j];
    double query_squares = metric == COSINE ? sums_of(query, query, wide, width, 0).squares : 0;
    for (Py_ssize_t i = 0; i < s->count; i++) {
        const char *record = locate(s, s->rows[i]);
        if (!record) return i;
        const float *vector = (const float *)record, *next = look_ahead(s, i);
        Sums sums = sums_of(vector, next ? next : vector, wide, width, metric == L2);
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
        prefetch_vector(look_ahead(s, i), width);
        if (!intact(record, width, s->rows[i])) return i;
        double length = unit ? sqrt(squared_length(vector, width)) : 0;
        double factor = length > 0 ? 1 / length : 1;
        for (Py_ssize_t j = 0; j < width; j++) out[j] = (float)((vector[j] * factor - centre[j]) * scale);
    }
    return -1;
}

static void fill_records(const char *vectors, Py_ssize_t count, Py_ssize_t width, int64_t first, char *out) {
    for (Py_ssize_t i = 0; i < count; i++, vectors += 4 * width, out += 4 * width + 8) {
        /* The sum is of the copy, so it holds even if the caller's array changes meanwhile. */
        memcpy(out, vectors, 4 * width);
        uint64_t sum = checksum(out, width, first + i);
        memcpy(out + 4 * width, &sum, 8);
    }
}

/* Returns 0, or an errno. */
static int write_all(int descriptor, const char *bytes, size_t size, off_t offset) {
    for (size_t done = 0; done < size;) {
        ssize_t written = pwrite(descriptor, bytes + done, size - done, offset + done);
        if (written < 0 && errno != EINTR) return errno;
        if (written > 0) done += written;
    }
#ifdef SYNC_FILE_RANGE_WRITE
    /* The disk starts now, beside the rest of the commit. Any failure shows at the sync. */
    sync_file_range(descriptor, offset, size, SYNC_FILE_RANGE_WRITE);
#endif
    return 0;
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

static PyObject *write_records(PyObject *module, PyObject *arguments) {
    Py_buffer vectors;
    Py_ssize_t width;
    long long first, offset;
    int descriptor, failure = 0;
    if (!PyArg_ParseTuple(arguments, "iLy*nL", &descriptor, &offset, &vectors, &width, &first)) return NULL;
    int fits = width > 0 && vectors.len / 4 >= width && vectors.len % (4 * width) == 0;
    Py_ssize_t size = fits ? 4 * width + 8 : 1, step = WRITE_BYTES / size + 1;
    char *records = fits ? PyMem_Malloc(step * size) : NULL;
    if (records) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t done = 0, count = vectors.len / 4 / width; done < count && !failure; done += step) {
            Py_ssize_t some = count - done < step ? count - done : step;
            fill_records((const char *)vectors.buf + done * 4 * width, some, width, first + done, records);
            failure = write_all(descriptor, records, some * size, offset + done * size);
        }
        Py_END_ALLOW_THREADS
    }
    PyObject *result = !fits ? wrong_sizes() : records ? PyLong_FromLong(failure) : PyErr_NoMemory();
    PyMem_Free(records);
    PyBuffer_Release(&vectors);
    return result;
}

static PyMethodDef methods[] = {
    {"costs", costs, METH_VARARGS, NULL},
    {"gather", gather, METH_VARARGS, NULL},
    {"write", write_records, METH_VARARGS, NULL},
    {NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_rows", NULL, 0, methods};

PyMODINIT_FUNC PyInit__rows(void) { return PyModuleDef_Init(&definition); }
