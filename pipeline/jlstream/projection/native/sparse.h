/* The sparse map of maps/sparse.py, free of Python. numpy_fallback.py gives the same bits. */

#ifndef JLSTREAM_SPARSE_H
#define JLSTREAM_SPARSE_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define SPLIT_MIX_STEP 0x9E3779B97F4A7C15u

struct sparse {
    uint64_t dim, nonzeros, key;
};

/* A CSR matrix. The map hashes a column's number and never uses it as an address. */
struct sparse_rows {
    const float *values;
    const int32_t *columns;
    const int64_t *starts;
    size_t count;
};

static inline uint64_t split_mix(uint64_t state)
{
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9u;
    state = (state ^ state >> 27) * 0x94D049BB133111EBu;
    return state ^ state >> 31;
}

/* Add `value` times a column. Block b covers the rows from edges[b] to edges[b + 1]. */
static inline void add_column(struct sparse map, const uint64_t *edges, uint64_t column,
                              float value, float *out)
{
    const float signed_value[2] = {value, -value};
    uint64_t state = map.key + column * map.nonzeros * SPLIT_MIX_STEP;
    for (uint64_t block = 0; block < map.nonzeros; block++) {
        uint64_t word = split_mix(state += SPLIT_MIX_STEP);
        uint64_t place = (word >> 32) * (edges[block + 1] - edges[block]) >> 32;
        out[edges[block] + place] += signed_value[word & 1];
    }
}

/* Fill `out` with a row of dim floats for each of `rows`. Return false if out of memory. */
static bool sparse_apply(struct sparse map, struct sparse_rows rows, float *out)
{
    const float scale = (float)sqrt(1.0 / map.nonzeros);
    uint64_t *edges = malloc((map.nonzeros + 1) * sizeof *edges);
    if (!edges)
        return false;
    for (uint64_t block = 0; block <= map.nonzeros; block++)
        edges[block] = block * map.dim / map.nonzeros;
    for (size_t row = 0; row < rows.count; row++, out += map.dim) {
        memset(out, 0, map.dim * sizeof(float));
        for (int64_t i = rows.starts[row]; i < rows.starts[row + 1]; i++)
            add_column(map, edges, rows.columns[i], rows.values[i], out);
        for (uint64_t i = 0; i < map.dim; i++)
            out[i] *= scale;
    }
    free(edges);
    return true;
}

#endif
