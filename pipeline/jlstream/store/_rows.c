/* Reads and writes the records of vector files. rows.py has the NumPy fallback. */
#include <Python.h>
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "rows.h"

enum { WRITE_BYTES = 1 << 19 }; /* Small enough to stay in the processor's cache until it is written. */

DISPATCHED static Py_ssize_t fill_vectors(const Selection *s, int unit, double scale, float *out) {
    Py_ssize_t width = s->width;
    for (Py_ssize_t i = 0; i < s->count; i++, out += width) {
        const char *record = locate(s, s->rows[i]);
        const float *vector = (const float *)record;
        prefetch_vector(look_ahead(s, i), width);
        if (!intact(record, width, s->rows[i])) return i;
        double length = unit ? sqrt(squared_length(vector, width)) : 0;
        double factor = length > 0 ? 1 / length : 1;
        for (Py_ssize_t j = 0; j < width; j++) out[j] = (float)(vector[j] * factor * scale);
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

static PyObject *gather(PyObject *module, PyObject *arguments) {
    Py_buffer extents, rows, out;
    Py_ssize_t width, damaged = -1;
    int unit;
    double scale;
    if (!PyArg_ParseTuple(arguments, "y*ny*pdw*", &extents, &width, &rows, &unit, &scale, &out))
        return NULL;
    Selection s = selection(&extents, &rows, width);
    int fits = width > 0 && out.len / 4 / width == s.count;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        damaged = fill_vectors(&s, unit, scale, out.buf);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&extents), PyBuffer_Release(&rows), PyBuffer_Release(&out);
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
    {"gather", gather, METH_VARARGS, NULL},
    {"write", write_records, METH_VARARGS, NULL},
    {NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_rows", NULL, 0, methods};

PyMODINIT_FUNC PyInit__rows(void) { return PyModuleDef_Init(&definition); }
