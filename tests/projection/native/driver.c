/* Runs the kernel's core without Python, for sanitizers and for emulated processors.
 *
 * It prints the paths' names on one line. Then it reads cases from standard input, each six
 * 64-bit numbers and its arrays, and writes the results. Every array has its exact size, so
 * that a sanitizer sees any step past its end.
 */

#include <stdio.h>

#include "hadamard.h"
#include "sparse.h"

static void *take(size_t bytes)
{
    void *array = malloc(bytes);
    if (fread(array, 1, bytes, stdin) != bytes)
        exit(2);
    return array;
}

static void hadamard_case(const uint64_t *sizes, const struct path *paths, int path_count)
{
    size_t count = sizes[1], input_dim = sizes[2], dim = sizes[3];
    float *vectors = take(4 * count * input_dim);
    uint8_t *signs = take(sizes[4] * sizes[5]);
    int32_t *picks = take(4 * dim);
    float *projected = malloc(4 * count * dim), *back = malloc(4 * count * input_dim);
    struct hadamard map = {
        input_dim, dim, (size_t)1 << log2_floor(input_dim), sizes[4], sizes[5], signs, picks, NULL,
    };
    for (int i = 0; i < path_count; i++) {
        if (!hadamard_apply(&paths[i], false, map, vectors, projected, count)
            || !hadamard_apply(&paths[i], true, map, projected, back, count))
            exit(3);
        fwrite(projected, 4, count * dim, stdout);
        fwrite(back, 4, count * input_dim, stdout);
    }
    free(vectors), free(signs), free(picks), free(projected), free(back);
}

static void sparse_case(const uint64_t *sizes)
{
    size_t count = sizes[1], stored = sizes[2];
    struct sparse map = {sizes[3], sizes[4], sizes[5]};
    float *values = take(4 * stored);
    int32_t *columns = take(4 * stored);
    int64_t *starts = take(8 * (count + 1));
    float *out = malloc(4 * count * map.dim);
    if (!sparse_apply(map, (struct sparse_rows){values, columns, starts, count}, out))
        exit(3);
    fwrite(out, 4, count * map.dim, stdout);
    free(values), free(columns), free(starts), free(out);
}

int main(void)
{
    struct path paths[MAX_PATHS];
    int path_count = hadamard_paths(paths);
    for (int i = 0; i < path_count; i++)
        printf("%s%c", paths[i].name, i + 1 < path_count ? ' ' : '\n');
    uint64_t sizes[6];
    while (fread(sizes, sizeof sizes, 1, stdin)) {
        if (sizes[0])
            sparse_case(sizes);
        else
            hadamard_case(sizes, paths, path_count);
    }
    return 0;
}
