/* Python's way into codes.h and search.h. No loop here holds the GIL. */
#include <Python.h>

#include "search.h"

/* A row may join a list that is all but the nearest: one time in 15 that is not looked at. */
#define ASSIGNING_Z 1.5f

static struct path paths[MAX_PATHS];

#define RELEASE(...) release((Py_buffer *[]){__VA_ARGS__, NULL})
#define COUNT(buffer, type) ((buffer).len / (Py_ssize_t)sizeof(type))

static void release(Py_buffer **buffers) {
    while (*buffers) PyBuffer_Release(*buffers++);
}

static PyObject *fault(bool fits) {
    return fits ? PyErr_NoMemory() : PyErr_Format(PyExc_ValueError, "buffer sizes do not agree");
}

/* Reads `Space.native`. */
static int read_space(PyObject *tuple, void *address) {
    Space *space = address;
    unsigned long long scan;
    if (!PyArg_ParseTuple(tuple, "inndK", &space->metric, &space->width, &space->dim, &space->map_variance, &scan)) return 0;
    space->scan = scan ? (FastScan *)(uintptr_t)scan : portable_scan;
    return 1;
}

static bool rows_fit(const Space *space, Py_ssize_t count, const Py_buffer *vectors, const Py_buffer *projected) {
    return vectors->len == 4 * count * space->width && projected->len == 4 * count * space->dim;
}

INLINE int64_t nearest_list(const Space *space, const ListEntry *lists, const ListEntry *directory, Scratch *s) {
    List centroids = list_at(space, directory);
    ptrdiff_t count = directory->length, nearest = -1;
    float least = estimate(space, &centroids, count, centroid_distances(space, &centroids, ASSIGNING_Z, s), s), best = INFINITY;
    ptrdiff_t likeliest = next_below(s->estimates, 0, count, nextafterf(least, INFINITY));
    for (ptrdiff_t at = likeliest, from = 0; at < count; at = next_below(s->lows, from, count, best), from = at + 1) {
        s->lows[at] = INFINITY;
        if (lists[at].kind != ORDINARY) continue;
        float squared = squared_distance(s->vector, list_at(space, lists + at).centroid, 1, space->width);
        if (squared < best) best = squared, nearest = at;
    }
    return nearest;
}

DISPATCHED static void assign_rows(const Space *space, const ListEntry *lists, const ListEntry *directory, const Heap *identical,
                                   const float *vectors, const float *projected, ptrdiff_t count, int64_t *out, Scratch *s) {
    for (ptrdiff_t i = 0; i < count; i++) {
        s->vector = (float *)vectors + i * space->width;
        out[i] = -1;
        for (ptrdiff_t at = 0; at < identical->count; at++) {
            Item one = identical->items[at]; /* Its key is the centroid's first value. */
            if (one.key == s->vector[0] && !memcmp(s->vector, list_at(space, lists + one.value).centroid, 4 * space->width))
                out[i] = one.value;
        }
        memcpy(s->projected, projected + i * space->dim, 4 * space->dim);
        if (out[i] < 0) out[i] = nearest_list(space, lists, directory, s);
    }
}

static PyObject *assign(PyObject *module, PyObject *arguments) {
    Space space;
    Py_buffer lists, directory, vectors, projected, out;
    if (!PyArg_ParseTuple(arguments, "O&y*y*y*y*w*", read_space, &space, &lists, &directory, &vectors, &projected, &out)) return NULL;
    const ListEntry *entries = lists.buf, *centroids = directory.buf;
    Py_ssize_t count = COUNT(out, int64_t), list_count = COUNT(lists, ListEntry);
    bool fits = rows_fit(&space, count, &vectors, &projected) && directory.len && centroids->length == list_count;
    Scratch scratch = {0};
    Heap identical = {0};
    for (Py_ssize_t at = 0; at < list_count; at++)
        if (entries[at].kind == IDENTICAL) append_item(&identical, (Item){list_at(&space, entries + at).centroid[0], at});
    bool done = fits && !identical.out_of_memory && make_scratch(&scratch, &space, list_count);
    if (done) {
        Py_BEGIN_ALLOW_THREADS
        assign_rows(&space, entries, centroids, &identical, vectors.buf, projected.buf, count, out.buf, &scratch);
        Py_END_ALLOW_THREADS
    }
    free(scratch.memory), free(identical.items);
    RELEASE(&lists, &directory, &vectors, &projected, &out);
    return done ? Py_NewRef(Py_None) : fault(fits);
}

/* Returns false at a list that is not there, or has no room. */
DISPATCHED static bool append_rows(const Space *space, ListEntry *lists, ptrdiff_t list_count, const int64_t *numbers,
                                   const float *vectors, const float *projected, const int64_t *rows, ptrdiff_t count, Scratch *s) {
    for (ptrdiff_t i = 0; i < count; i++) {
        if (numbers[i] < 0 || numbers[i] >= list_count || lists[numbers[i]].length >= lists[numbers[i]].capacity) return false;
        memcpy(s->projected, projected + i * space->dim, 4 * space->dim);
        append_row(space, lists + numbers[i], vectors + i * space->width, s->projected, rows[i]);
    }
    return true;
}

static PyObject *append(PyObject *module, PyObject *arguments) {
    Space space;
    Py_buffer lists, numbers, vectors, projected, rows;
    if (!PyArg_ParseTuple(arguments, "O&w*y*y*y*y*", read_space, &space, &lists, &numbers, &vectors, &projected, &rows)) return NULL;
    Py_ssize_t count = COUNT(rows, int64_t), list_count = COUNT(lists, ListEntry);
    bool fits = rows_fit(&space, count, &vectors, &projected) && numbers.len == rows.len;
    Scratch scratch = {0};
    bool done = fits && make_scratch(&scratch, &space, 0);
    if (done) {
        Py_BEGIN_ALLOW_THREADS
        done = fits = append_rows(&space, lists.buf, list_count, numbers.buf, vectors.buf, projected.buf, rows.buf, count, &scratch);
        Py_END_ALLOW_THREADS
    }
    free(scratch.memory);
    RELEASE(&lists, &numbers, &vectors, &projected, &rows);
    return done ? Py_NewRef(Py_None) : fault(fits);
}

/* Returns how many hits there are, one query's after another's, or -1 if memory ran out. */
static ptrdiff_t search_all(Search *s, const struct hadamard *map, const float *queries, const float *projected,
                            ptrdiff_t count, ptrdiff_t wanted, Item *hits) {
    ptrdiff_t width = s->space.width, longest = s->directory ? s->directory->length : 0, found = 0;
    for (ptrdiff_t at = longest; at--;)
        if (s->lists[at].kind == ORDINARY && s->lists[at].length > longest) longest = s->lists[at].length;
    double *wide = malloc(8 * width);
    bool sound = wide && make_scratch(&s->scratch, &s->space, longest);
    for (ptrdiff_t i = 0; i < count && sound && s->damaged < 0; i++) {
        ExactQuery query = exact_query(queries + i * width, wide, width, s->space.metric);
        float length;
        if (s->directory && (sound = prepare(s, &query, paths, map, projected ? projected + i * s->space.dim : NULL, &length)))
            scan_lists(s, length);
        found += finish_search(s, &query, wanted, hits + found);
    }
    Heap *heaps[] = {&s->order, &s->candidates, &s->estimates, &s->best};
    for (int i = 0; i < 4; i++) sound &= !heaps[i]->out_of_memory, free(heaps[i]->items);
    free(wide), free(s->scratch.memory);
    return sound ? found : -1;
}

/* Returns the rows, the costs, how many rows were scanned and rescored, and a damaged row or -1. */
static PyObject *as_lists(const Search *s, const Item *hits, Py_ssize_t count) {
    PyObject *rows = PyList_New(count), *costs = PyList_New(count), *row, *cost, *result = NULL;
    Py_ssize_t at = 0;
    for (; rows && costs && at < count && (row = PyLong_FromLongLong(hits[at].value)); at++) {
        PyList_SetItem(rows, at, row);
        if (!(cost = PyFloat_FromDouble(hits[at].key))) break;
        PyList_SetItem(costs, at, cost);
    }
    if (rows && costs && at == count)
        result = Py_BuildValue("OOLLL", rows, costs, (long long)s->scanned, (long long)s->rescored, (long long)s->damaged);
    Py_XDECREF(rows);
    Py_XDECREF(costs);
    return result;
}

static PyObject *search(PyObject *module, PyObject *arguments) {
    Search s = {.damaged = -1};
    Py_buffer signs, picks, lists, directory, extents, blocks, bits, exact, queries, projected;
    Py_ssize_t wanted;
    if (!PyArg_ParseTuple(arguments, "O&y*y*y*y*dy*y*y*y*y*y*nnddd", read_space, &s.space, &signs, &picks, &lists, &directory,
                          &s.scale, &extents, &blocks, &bits, &exact, &queries, &projected, &wanted, &s.k, &s.z, &s.margin, &s.first_margin))
        return NULL;
    Py_ssize_t width = s.space.width, count = queries.len / 4 / width, found = -1;
    s.lists = lists.buf, s.directory = directory.len ? directory.buf : NULL;
    s.allowed = (RowSet){blocks.buf, bits.buf, COUNT(blocks, int64_t)};
    s.exact = (Selection){extents.buf, COUNT(extents, Extent), exact.buf, COUNT(exact, int64_t), width};
    size_t window = (size_t)1 << log2_floor(width), sign_bytes = (window + 63) / 64 * 8;
    struct hadamard map = {width, s.space.dim, window, signs.len / sign_bytes, sign_bytes, signs.buf, picks.buf};
    bool fits = wanted > 0 && s.k >= wanted && bits.len == blocks.len << 10
                && (!s.directory || s.directory->length == COUNT(lists, ListEntry))
                && (projected.len ? rows_fit(&s.space, count, &queries, &projected) : !signs.len || picks.len == 4 * s.space.dim);
    Item *hits = fits ? calloc(count * wanted + 1, sizeof(Item)) : NULL;
    if (hits) {
        Py_BEGIN_ALLOW_THREADS
        found = search_all(&s, signs.len ? &map : NULL, queries.buf, projected.len ? projected.buf : NULL, count, wanted, hits);
        Py_END_ALLOW_THREADS
    }
    RELEASE(&signs, &picks, &lists, &directory, &extents, &blocks, &bits, &exact, &queries, &projected);
    PyObject *result = found < 0 ? fault(fits) : as_lists(&s, hits, found);
    free(hits);
    return result;
}

static PyMethodDef methods[] = {
    {"assign", assign, METH_VARARGS, "Find the list that each row should join."},
    {"append", append, METH_VARARGS, "Code rows at the ends of their lists."},
    {"search", search, METH_VARARGS, "Find the nearest rows of each query."},
    {NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_lists", NULL, 0, methods};

PyMODINIT_FUNC PyInit__lists(void) {
    hadamard_paths(paths);
    return PyModuleDef_Init(&definition);
}
