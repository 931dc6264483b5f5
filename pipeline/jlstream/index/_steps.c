/* The small steps of a search. steps.py has the NumPy twins, and says what each does. */
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { LANES = 8 };

static PyObject *wrong_sizes(void) { return PyErr_Format(PyExc_ValueError, "buffer sizes or places do not agree"); }

/* Returns the length of query · factor - centre, or of query · factor if there is no centre. */
static inline double length(const float *query, double factor, const double *centre, Py_ssize_t width) {
    double lanes[LANES] = {0}, sum = 0;
    Py_ssize_t at = 0;
    for (; at + LANES <= width; at += LANES)
        for (int lane = 0; lane < LANES; lane++) {
            double x = query[at + lane] * factor - (centre ? centre[at + lane] : 0);
            lanes[lane] += x * x;
        }
    for (; at < width; at++) {
        double x = query[at] * factor - (centre ? centre[at] : 0);
        sum += x * x;
    }
    for (int lane = 0; lane < LANES; lane++) sum += lanes[lane];
    return sum > 0 ? sqrt(sum) : 1;
}

static PyObject *framed(PyObject *module, PyObject *arguments) {
    Py_buffer query, centre, out;
    int unit;
    double scale, farthest;
    if (!PyArg_ParseTuple(arguments, "y*py*ddw*", &query, &unit, &centre, &scale, &farthest, &out)) return NULL;
    Py_ssize_t width = query.len / 4;
    int fits = out.len == query.len && centre.len / 8 == width;
    if (fits) {
        const float *values = query.buf;
        const double *middle = centre.buf;
        double factor = unit ? 1 / length(values, 1, NULL, width) : 1;
        scale = fmin(scale, farthest / length(values, factor, middle, width));
        for (Py_ssize_t i = 0; i < width; i++) ((float *)out.buf)[i] = (float)((values[i] * factor - middle[i]) * scale);
    }
    PyBuffer_Release(&query), PyBuffer_Release(&centre), PyBuffer_Release(&out);
    return fits ? Py_BuildValue("") : wrong_sizes();
}

static PyObject *within(PyObject *module, PyObject *arguments) {
    Py_buffer buffer;
    float margin, first = INFINITY, second = INFINITY, third = INFINITY;
    if (!PyArg_ParseTuple(arguments, "y*f", &buffer, &margin)) return NULL;
    const float *costs = buffer.buf;
    Py_ssize_t count = buffer.len / 4, found = 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        float cost = costs[i];
        if (!(cost < third)) continue;
        third = cost > second ? cost : second;
        if (cost < second) second = cost > first ? cost : first;
        if (cost < first) first = cost;
    }
    for (Py_ssize_t i = 0; i < count; i++) found += costs[i] <= third + margin;
    PyBuffer_Release(&buffer);
    return PyLong_FromSsize_t(found);
}

/* An insertion sort that keeps `most` places. Once it is full, most costs fail at one comparison. */
#define DEFINE_LOWEST(name, Cost)                                                          \
    static void name(const Cost *costs, Py_ssize_t count, int64_t *out, Py_ssize_t most) { \
        for (Py_ssize_t i = 0; most && i < count; i++) {                                   \
            Cost cost = costs[i];                                                          \
            if (i >= most && !(cost < costs[out[most - 1]])) continue;                     \
            Py_ssize_t at = i < most ? i : most - 1;                                       \
            for (; at && cost < costs[out[at - 1]]; at--) out[at] = out[at - 1];           \
            out[at] = i;                                                                   \
        }                                                                                  \
    }
DEFINE_LOWEST(lowest_floats, float)
DEFINE_LOWEST(lowest_doubles, double)

static PyObject *lowest(PyObject *module, PyObject *arguments) {
    Py_buffer costs, out;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "y*nw*", &costs, &size, &out)) return NULL;
    int fits = (size == 4 || size == 8) && out.len / 8 <= costs.len / size;
    if (fits && size == 4) lowest_floats(costs.buf, costs.len / 4, out.buf, out.len / 8);
    if (fits && size == 8) lowest_doubles(costs.buf, costs.len / 8, out.buf, out.len / 8);
    PyBuffer_Release(&costs), PyBuffer_Release(&out);
    return fits ? Py_BuildValue("") : wrong_sizes();
}

static PyObject *distinct(PyObject *module, PyObject *arguments) {
    Py_buffer buffer;
    Py_ssize_t most, kept = 0;
    if (!PyArg_ParseTuple(arguments, "w*n", &buffer, &most)) return NULL;
    int64_t *places = buffer.buf;
    Py_ssize_t count = buffer.len / 8, slots = 16;
    while (slots < 4 * count) slots *= 2;
    uint32_t *seen = PyMem_Calloc(slots, 4); /* An open hash table of 1 + the index of a kept place. */
    for (Py_ssize_t i = 0; seen && i < count && kept < most; i++) {
        size_t slot = ((uint64_t)places[i] * 0x9E3779B97F4A7C15ull >> 32) & (slots - 1);
        while (seen[slot] && places[seen[slot] - 1] != places[i]) slot = (slot + 1) & (slots - 1);
        if (seen[slot]) continue;
        places[kept++] = places[i];
        seen[slot] = (uint32_t)kept;
    }
    PyObject *result = seen ? PyLong_FromSsize_t(kept) : PyErr_NoMemory();
    PyMem_Free(seen);
    PyBuffer_Release(&buffer);
    return result;
}

static PyObject *beyond(PyObject *module, PyObject *arguments) {
    Py_buffer costs, homes, places, chosen;
    Py_ssize_t layers, last, found = 0;
    if (!PyArg_ParseTuple(arguments, "y*ny*ny*y*", &costs, &last, &homes, &layers, &places, &chosen)) return NULL;
    const float *cost = costs.buf;
    Py_ssize_t lists = costs.len / 4, length = layers > 0 ? homes.len / 2 / layers : 0;
    int fits = last >= 0 && last < lists;
    for (Py_ssize_t i = 0; fits && i < chosen.len / 8; i++) {
        int64_t at = ((const int64_t *)chosen.buf)[i];
        int64_t place = at >= 0 && at < places.len / 8 ? ((const int64_t *)places.buf)[at] : -1;
        int late = fits = place >= 0 && place < length;
        for (Py_ssize_t layer = 0; fits && layer < layers; layer++) {
            uint16_t home = ((const uint16_t *)homes.buf)[layer * length + place];
            fits = home < lists;
            late &= fits && cost[home] > cost[last];
        }
        found += late;
    }
    PyBuffer_Release(&costs), PyBuffer_Release(&homes), PyBuffer_Release(&places), PyBuffer_Release(&chosen);
    return fits ? PyLong_FromSsize_t(found) : wrong_sizes();
}

static PyObject *marked(PyObject *module, PyObject *arguments) {
    Py_buffer bits, out;
    if (!PyArg_ParseTuple(arguments, "y*w*", &bits, &out)) return NULL;
    Py_ssize_t found = 0, room = out.len / 8;
    for (Py_ssize_t at = 0; at < bits.len; at += 8) {
        uint64_t word = 0; /* Little-endian, as the vector files are. */
        memcpy(&word, (const char *)bits.buf + at, at + 8 <= bits.len ? 8 : bits.len - at);
        for (; word && found < room; word &= word - 1) ((int64_t *)out.buf)[found++] = 8 * at + __builtin_ctzll(word);
    }
    PyBuffer_Release(&bits), PyBuffer_Release(&out);
    return found == room ? Py_BuildValue("") : wrong_sizes();
}

static PyObject *tally(PyObject *module, PyObject *arguments) {
    Py_buffer homes, mask, out;
    Py_ssize_t step;
    if (!PyArg_ParseTuple(arguments, "y*y*nw*", &homes, &mask, &step, &out)) return NULL;
    int fits = step > 0 && homes.len / 2 == mask.len;
    for (Py_ssize_t at = 0; fits && at < mask.len; at += step) {
        uint16_t home = ((const uint16_t *)homes.buf)[at];
        fits = home < out.len / 8;
        if (fits) ((int64_t *)out.buf)[home] += step * ((const uint8_t *)mask.buf)[at];
    }
    PyBuffer_Release(&homes), PyBuffer_Release(&mask), PyBuffer_Release(&out);
    return fits ? Py_BuildValue("") : wrong_sizes();
}

static PyObject *running(PyObject *module, PyObject *arguments) {
    Py_buffer sizes, order, out;
    if (!PyArg_ParseTuple(arguments, "y*y*w*", &sizes, &order, &out)) return NULL;
    int fits = out.len == order.len;
    int64_t total = 0;
    for (Py_ssize_t i = 0; fits && i < order.len / 8; i++) {
        int64_t at = ((const int64_t *)order.buf)[i];
        fits = at >= 0 && at < sizes.len / 8;
        if (fits) ((int64_t *)out.buf)[i] = total += ((const int64_t *)sizes.buf)[at];
    }
    PyBuffer_Release(&sizes), PyBuffer_Release(&order), PyBuffer_Release(&out);
    return fits ? Py_BuildValue("") : wrong_sizes();
}

static PyMethodDef methods[] = {
    {"framed", framed, METH_VARARGS, NULL},     {"within", within, METH_VARARGS, NULL},
    {"lowest", lowest, METH_VARARGS, NULL},     {"distinct", distinct, METH_VARARGS, NULL},
    {"beyond", beyond, METH_VARARGS, NULL},     {"marked", marked, METH_VARARGS, NULL},
    {"tally", tally, METH_VARARGS, NULL},       {"running", running, METH_VARARGS, NULL},
    {NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_steps", NULL, 0, methods};

PyMODINIT_FUNC PyInit__steps(void) { return PyModuleDef_Init(&definition); }
