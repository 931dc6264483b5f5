/* Weighted sums of chosen rows of 4-bit codes. nibbles.py has the NumPy twin. */
#include <Python.h>
#include <math.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && (__GNUC__ >= 12 || __clang_major__ >= 14)
#define DISPATCHED __attribute__((target_clones("arch=x86-64-v4", "avx2", "default")))
#else
#define DISPATCHED
#endif

enum { AHEAD = 8, CACHE_LINE = 64, PREFETCHED_BYTES = 512, RELEASE_BYTES = 1 << 18 };

typedef struct {
    const uint8_t *codes;
    const float *bases;
    Py_ssize_t count, bytes;
} Table;

/* The weights become 16-bit integers, as large as keeps a row's sum within 32 bits. */
DISPATCHED static float round_weights(const float *weights, Py_ssize_t count, int16_t *out) {
    float largest = 0;
    for (Py_ssize_t i = 0; i < count; i++) largest = fabsf(weights[i]) > largest ? fabsf(weights[i]) : largest;
    double unit = largest / fmin(INT16_MAX, (double)INT32_MAX / 16 / count);
    int usable = unit > 0 && isfinite(unit);
    for (Py_ssize_t i = 0; i < count; i++) {
        double scaled = usable ? weights[i] / unit : 0;
        out[i] = scaled == scaled ? (int16_t)scaled : 0;
    }
    return usable ? (float)unit : 0;
}

DISPATCHED static int fill_sums(const Table *t, const int64_t *places, Py_ssize_t count, const int16_t *weights,
                                float unit, float *out) {
    const int16_t *low = weights, *high = weights + t->bytes;
    for (Py_ssize_t i = 0; i < count; i++)
        if (places[i] < 0 || places[i] >= t->count) return 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        if (i + AHEAD < count) {
            __builtin_prefetch(t->bases + places[i + AHEAD]);
            for (Py_ssize_t at = 0; at < t->bytes && at < PREFETCHED_BYTES; at += CACHE_LINE)
                __builtin_prefetch(t->codes + places[i + AHEAD] * t->bytes + at, 0, 2);
        }
        const uint8_t *code = t->codes + places[i] * t->bytes;
        int32_t lows = 0, highs = 0;
        for (Py_ssize_t j = 0; j < t->bytes; j++) {
            int16_t both = code[j];
            lows += (int16_t)(both & 15) * low[j];
            highs += (int16_t)(both >> 4) * high[j];
        }
        out[i] = t->bases[places[i]] + unit * (float)(lows + highs);
    }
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
        float unit = round_weights(weights.buf, 2 * table.bytes, rounded);
        fits = fill_sums(&table, places.buf, places.len / 8, rounded, unit, out.buf);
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
