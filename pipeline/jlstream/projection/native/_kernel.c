/* Python's way into hadamard.h and sparse.h. Every size is checked here, before any loop runs. */

#include <Python.h>

#include "hadamard.h"
#include "sparse.h"

/* Below this many values, the work takes less time than winning the GIL back can. */
#define RELEASE_VALUES 32768
#define ARRAYS 4

static struct path paths[MAX_PATHS];
static int path_count;

/* What a C-contiguous argument must be. `formats` lists the struct codes that will do. */
struct expected {
    const char *name, *formats;
    int item_size, ndim;
    bool written;
};

static void release(Py_buffer *views, int count)
{
    for (int i = 0; i < count; i++)
        PyBuffer_Release(&views[i]);
}

static bool matches(const Py_buffer *view, const struct expected *want)
{
    const char *format = view->format + (view->format[0] == (PY_LITTLE_ENDIAN ? '<' : '>'));
    return view->ndim == want->ndim && view->itemsize == want->item_size && strlen(format) == 1
           && strchr(want->formats, format[0]) && (uintptr_t)view->buf % want->item_size == 0;
}

static bool acquire(PyObject **arrays, const struct expected *wanted, Py_buffer *views)
{
    for (int i = 0; i < ARRAYS; i++) {
        const struct expected *want = &wanted[i];
        int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (want->written ? PyBUF_WRITABLE : 0);
        if (PyObject_GetBuffer(arrays[i], &views[i], flags) < 0) {
            release(views, i);
            return false;
        }
        if (!matches(&views[i], want)) {
            release(views, i + 1);
            PyErr_Format(PyExc_ValueError, "%s must be an aligned %d-D array of %d-byte '%c' items",
                         want->name, want->ndim, want->item_size, want->formats[0]);
            return false;
        }
    }
    return true;
}

static PyThreadState *release_gil(size_t values)
{
    return values < RELEASE_VALUES ? NULL : PyEval_SaveThread();
}

/* Take the GIL back, let go of the arrays, and raise what went wrong, if anything did. */
static PyObject *finish(PyThreadState *thread, Py_buffer *views, const char *fault, bool done)
{
    if (thread)
        PyEval_RestoreThread(thread);
    release(views, ARRAYS);
    if (fault)
        return PyErr_Format(PyExc_ValueError, "%s", fault);
    return done ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static const char *hadamard_fault(const struct hadamard *map, size_t picks)
{
    if (map->dim < 1 || map->dim > map->input_dim || map->input_dim > INT32_MAX)
        return "dim must be from 1 to input_dim";
    if (map->steps < 1 || map->sign_bytes * 8 < map->window)
        return "signs must have a bit for each coordinate of the window";
    if (picks != map->dim)
        return "there must be dim picks";
    uint32_t outside = 0, input_dim = (uint32_t)map->input_dim;
    for (size_t i = 0; i < picks; i++)
        outside |= (uint32_t)map->picks[i] >= input_dim;
    return outside ? "each pick must be from 0 to input_dim - 1" : NULL;
}

static PyObject *run_hadamard(PyObject *arguments, bool adjoint)
{
    static const struct expected wanted[ARRAYS] = {
        {"the input", "f", 4, 2, false},
        {"out", "f", 4, 2, true},
        {"signs", "B", 1, 2, false},
        {"picks", "il", 4, 1, false},
    };
    PyObject *arrays[ARRAYS];
    Py_buffer views[ARRAYS], *from = views, *to = views + 1, *signs = views + 2, *picks = views + 3;
    int path;
    if (!PyArg_ParseTuple(arguments, "iOOOO", &path, arrays, arrays + 1, arrays + 2, arrays + 3)
        || !acquire(arrays, wanted, views))
        return NULL;

    size_t count = from->shape[0], input_dim = (adjoint ? to : from)->shape[1];
    struct hadamard map = {
        .input_dim = input_dim,
        .dim = (adjoint ? from : to)->shape[1],
        .window = (size_t)1 << log2_floor(input_dim | 1),
        .steps = signs->shape[0],
        .sign_bytes = signs->shape[1],
        .signs = signs->buf,
        .picks = picks->buf,
    };
    const char *fault = hadamard_fault(&map, picks->shape[0]);
    if (path < 0 || path >= path_count)
        fault = "this processor has no such path";
    if (to->shape[0] != from->shape[0])
        fault = "out must have a row for each row of the input";

    PyThreadState *thread = release_gil(count * input_dim);
    bool done = !fault && hadamard_apply(&paths[path], adjoint, map, from->buf, to->buf, count);
    return finish(thread, views, fault, done);
}

static PyObject *hadamard(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    return run_hadamard(arguments, false);
}

static PyObject *hadamard_adjoint(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    return run_hadamard(arguments, true);
}

static const char *sparse_fault(struct sparse map, struct sparse_rows rows, const Py_buffer *views)
{
    if (map.nonzeros < 1 || map.nonzeros > map.dim || map.dim > INT32_MAX)
        return "nonzeros must be from 1 to dim";
    if (views[0].shape[0] != views[1].shape[0])
        return "there must be a column for each value";
    if ((size_t)views[2].shape[0] != rows.count + 1)
        return "starts must be one longer than out";
    bool sound = rows.starts[0] == 0 && rows.starts[rows.count] <= views[0].shape[0];
    for (size_t row = 0; row < rows.count; row++)
        sound &= rows.starts[row] <= rows.starts[row + 1];
    return sound ? NULL : "starts must rise from 0 and stay within the values";
}

static PyObject *sparse(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    static const struct expected wanted[ARRAYS] = {
        {"values", "f", 4, 1, false},
        {"columns", "il", 4, 1, false},
        {"starts", "lq", 8, 1, false},
        {"out", "f", 4, 2, true},
    };
    PyObject *arrays[ARRAYS];
    Py_buffer views[ARRAYS], *out = views + 3;
    unsigned long long nonzeros, key;
    if (!PyArg_ParseTuple(arguments, "OOOOKK", arrays, arrays + 1, arrays + 2, arrays + 3,
                          &nonzeros, &key)
        || !acquire(arrays, wanted, views))
        return NULL;

    struct sparse map = {out->shape[1], nonzeros, key};
    struct sparse_rows rows = {views[0].buf, views[1].buf, views[2].buf, out->shape[0]};
    const char *fault = sparse_fault(map, rows, views);

    PyThreadState *thread = release_gil(views[0].shape[0] * nonzeros + rows.count * map.dim);
    bool done = !fault && sparse_apply(map, rows, out->buf);
    return finish(thread, views, fault, done);
}

static PyObject *path_names(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments))
{
    PyObject *names = PyList_New(path_count);
    for (int i = 0; names && i < path_count; i++) {
        PyObject *name = PyUnicode_FromString(paths[i].name);
        if (!name || PyList_SetItem(names, i, name) < 0)
            Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"paths", path_names, METH_NOARGS, "Name the paths that this processor runs, fastest first."},
    {"hadamard", hadamard, METH_VARARGS, "As numpy_fallback.hadamard, after the number of a path."},
    {"hadamard_adjoint", hadamard_adjoint, METH_VARARGS, "The transpose of hadamard."},
    {"sparse", sparse, METH_VARARGS, "As numpy_fallback.sparse."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "jlstream.projection.native._kernel",
    .m_doc = "The inner loops of the hadamard, fjlt and sparse maps.",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__kernel(void)
{
    path_count = hadamard_paths(paths);
    return PyModuleDef_Init(&definition);
}
