/* Weighted sums of chosen rows of 4-bit codes. nibbles.py has the NumPy twin. */
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && !defined(PORTABLE)
#include <immintrin.h>
#define AVX2 __attribute__((target("avx2")))
#endif
#define INLINE static inline __attribute__((always_inline))

enum { AHEAD = 16, CACHE_LINE = 64, PREFETCHED_BYTES = 512, RELEASE_BYTES = 1 << 18 };

typedef struct {
    const uint8_t *codes;
    const float *bases;
    Py_ssize_t count, bytes;
} Table;

typedef struct {
    Table table;
    const int64_t *places;
    Py_ssize_t count;
    const float *weights;
    int16_t *rounded;
    float *out;
} Job;

/* The weights become 16-bit integers, as large as keeps a row's sum within 32 bits. */
INLINE float round_weights(const float *weights, Py_ssize_t count, int16_t *out) {
    uint32_t most = 0, bits; /* Sizes order as their bits do, with NaN above all. */
    for (Py_ssize_t i = 0; i < count; i++) {
        memcpy(&bits, weights + i, 4);
        bits &= INT32_MAX;
        most = bits > most ? bits : most;
    }
    float largest;
    memcpy(&largest, &most, 4);
    int usable = largest > 0 && isfinite(largest);
    double factor = usable ? fmin(INT16_MAX, (double)INT32_MAX / 16 / count) / largest : 0;
    if (!usable) memset(out, 0, 2 * count);
    for (Py_ssize_t i = 0; usable && i < count; i++) out[i] = (int16_t)(weights[i] * factor);
    return usable ? (float)(1 / factor) : 0;
}

typedef int32_t RowSum(const uint8_t *code, const int16_t *weights, Py_ssize_t at, Py_ssize_t bytes);

INLINE int32_t portable_sum(const uint8_t *code, const int16_t *weights, Py_ssize_t at, Py_ssize_t bytes) {
    int32_t lows = 0, highs = 0;
    for (; at < bytes; at++) {
        int16_t both = code[at];
        lows += (int16_t)(both & 15) * weights[at];
        highs += (int16_t)(both >> 4) * weights[bytes + at];
    }
    return lows + highs;
}

INLINE void fill_with(RowSum *sum_of, const Job *job) {
    const Table *t = &job->table;
    float unit = round_weights(job->weights, 2 * t->bytes, job->rounded);
    for (Py_ssize_t i = -AHEAD; i < job->count; i++) {
        if (i + AHEAD < job->count) {
            int64_t next = job->places[i + AHEAD];
            __builtin_prefetch(t->bases + next, 0, 2);
            for (Py_ssize_t at = 0; at < t->bytes && at < PREFETCHED_BYTES; at += CACHE_LINE)
                __builtin_prefetch(t->codes + next * t->bytes + at, 0, 2);
            __builtin_prefetch(t->codes + (next + 1) * t->bytes - 1, 0, 2);
        }
        if (i < 0) continue;
        int64_t place = job->places[i];
        job->out[i] = t->bases[place] + unit * (float)sum_of(t->codes + place * t->bytes, job->rounded, 0, t->bytes);
    }
}

#ifdef AVX2
/* Rows are short, so a compiler's own vectors would spend most of their time on the ends. */
AVX2 INLINE int32_t avx2_sum(const uint8_t *code, const int16_t *weights, Py_ssize_t at, Py_ssize_t bytes) {
    __m256i sums = _mm256_setzero_si256();
    for (; at + 16 <= bytes; at += 16) {
        __m256i both = _mm256_cvtepu8_epi16(_mm_loadu_si128((const void *)(code + at)));
        __m256i lows = _mm256_and_si256(both, _mm256_set1_epi16(15)), highs = _mm256_srli_epi16(both, 4);
        lows = _mm256_madd_epi16(lows, _mm256_loadu_si256((const void *)(weights + at)));
        highs = _mm256_madd_epi16(highs, _mm256_loadu_si256((const void *)(weights + bytes + at)));
        sums = _mm256_add_epi32(sums, _mm256_add_epi32(lows, highs));
    }
    __m128i sum = _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
    sum = _mm_add_epi32(sum, _mm_srli_si128(sum, 8));
    sum = _mm_add_epi32(sum, _mm_srli_si128(sum, 4));
    return _mm_cvtsi128_si32(sum) + portable_sum(code, weights, at, bytes);
}

AVX2 static void avx2_fill(const Job *job) { fill_with(avx2_sum, job); }
#endif

static int fill_sums(const Job *job) {
    for (Py_ssize_t i = 0; i < job->count; i++)
        if (job->places[i] < 0 || job->places[i] >= job->table.count) return 0;
#ifdef AVX2
    if (__builtin_cpu_supports("avx2"))
        avx2_fill(job);
    else
#endif
        fill_with(portable_sum, job);
    return 1;
}

static PyObject *sums(PyObject *module, PyObject *arguments) {
    Py_buffer codes, bases, places, weights, out;
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*w*", &codes, &bases, &places, &weights, &out)) return NULL;
    Table table = {codes.buf, bases.buf, bases.len / 4, weights.len / 8};
    int fits = table.bytes > 0 && codes.len == table.count * table.bytes && out.len / 4 == places.len / 8;
    int16_t *rounded = fits ? PyMem_Malloc(4 * table.bytes) : NULL;
    if (rounded) {
        PyThreadState *thread = places.len / 8 * table.bytes < RELEASE_BYTES ? NULL : PyEval_SaveThread();
        fits = fill_sums(&(Job){table, places.buf, places.len / 8, weights.buf, rounded, out.buf});
        if (thread) PyEval_RestoreThread(thread);
        PyMem_Free(rounded);
    }
    PyBuffer_Release(&codes), PyBuffer_Release(&bases), PyBuffer_Release(&places);
    PyBuffer_Release(&weights), PyBuffer_Release(&out);
    if (!fits) return PyErr_Format(PyExc_ValueError, "buffer sizes or places do not agree");
    return rounded ? Py_BuildValue("") : PyErr_NoMemory();
}

static PyMethodDef methods[] = {{"sums", sums, METH_VARARGS, NULL}, {NULL}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_nibbles", NULL, 0, methods};

PyMODINIT_FUNC PyInit__nibbles(void) { return PyModuleDef_Init(&definition); }
