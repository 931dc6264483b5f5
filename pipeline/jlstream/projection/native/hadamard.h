/* The Hadamard map of maps/hadamard.py, free of Python. numpy_fallback.py gives the same bits.
 *
 * A fused multiply-add appears only with a factor of 1 or -1, where it rounds as an addition.
 */

#ifndef JLSTREAM_HADAMARD_H
#define JLSTREAM_HADAMARD_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define FLOATS(width) __attribute__((vector_size(4 * (width)), aligned(4), may_alias))
/* Keeps the compiler stepping one pointer, where it would spill sixteen offsets. */
#define OPAQUE(pointer) __asm__ volatile("" : "+r"(pointer))
#define LINE_FLOATS 16   /* A cache line. */
#define PAGE_FLOATS 1024 /* Addresses this far apart compete for one set of the first cache. */

struct hadamard {
    size_t input_dim, dim;
    size_t window;        /* The largest power of two that is no more than input_dim. */
    size_t steps;         /* First window, last window, fold, first window, and so on. */
    size_t sign_bytes;    /* The length of each step's row of `signs`. */
    const uint8_t *signs; /* A bit for each coordinate of the window, lowest first. */
    const int32_t *picks;
    const uint8_t *no_signs; /* A row of zeros, for the adjoint. */
};

struct transform {
    const float *from;
    float *to;
    const float *ahead;   /* As many floats, to fetch into the cache meanwhile. */
    const uint8_t *signs;
    float scale;
};

typedef void apply_rows(const struct hadamard *, const float *, float *, size_t count, float *work);

struct path {
    const char *name;
    size_t width;
    apply_rows *forward, *adjoint;
};

INLINE int log2_floor(size_t value)
{
    return 63 - __builtin_clzll(value);
}

INLINE size_t window_start(const struct hadamard *map, size_t step)
{
    return step % 3 == 1 ? map->input_dim - map->window : 0;
}

INLINE bool is_fold(const struct hadamard *map, size_t step)
{
    return map->window < map->input_dim && step % 3 == 2;
}

INLINE bool in_last_round(const struct hadamard *map, size_t step)
{
    return step + (map->window < map->input_dim ? 2 : 1) >= map->steps;
}

/* Of the `left` stages that the near pass cannot take, how many go to the outermost pass. */
INLINE int far_stages(int left, int most, size_t length)
{
    if (left <= 0)
        return 0;
    int even = left / ((left + most - 1) / most);
    return even > 3 && length >> even >= PAGE_FLOATS ? 3 : even; /* A set holds eight lines. */
}

/* Windows shorter than a register. */

typedef float scalar_vec;

INLINE float scalar_factors(const uint8_t *signs, size_t index, float scale)
{
    return (float)(1 - 2 * (signs[index / 8] >> index % 8 & 1)) * scale;
}

#define scalar_mix_lanes(v, stage) (v)
#define PIN(v)
#define scalar_minus(a, b) ((a) - (b))
#define PATH(name) scalar_##name
#define TARGET
#define WIDTH 1
#define MAX_STAGES 3
#include "hadamard_path.h"

/* Any processor: the compiler turns these vectors into whatever it has. */

typedef float portable_vec FLOATS(4);
typedef int32_t portable_bits __attribute__((vector_size(16)));

INLINE portable_vec portable_factors(const uint8_t *signs, size_t index, float scale)
{
    int32_t bits = signs[index / 2] >> index % 2 * 4;
    portable_bits negative = ((portable_bits){1, 2, 4, 8} & bits) != 0;
    portable_vec scales = {scale, scale, scale, scale};
    return (portable_vec)((portable_bits)scales ^ (negative & INT32_MIN));
}

INLINE portable_vec portable_mix_lanes(portable_vec v, int stage)
{
    if (stage == 0)
        return (portable_vec){v[1], v[0], v[3], v[2]} + v * (portable_vec){1, -1, 1, -1};
    return (portable_vec){v[2], v[3], v[0], v[1]} + v * (portable_vec){1, 1, -1, -1};
}

#define PIN(v)
#define portable_minus(a, b) ((a) - (b))
#define PATH(name) portable_##name
#define TARGET
#define WIDTH 4
#define MAX_STAGES 3
#include "hadamard_path.h"

#if defined(__x86_64__)
#include "hadamard_x86.h"
#elif defined(__AARCH64EL__)
#include "hadamard_neon.h"
#endif

#define MAX_PATHS 3

/* List the paths that this processor can run, fastest first, and return their number. */
static int hadamard_paths(struct path *paths)
{
    int count = 0;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f"))
        paths[count++] = (struct path){"avx512", 16, avx512_forward, avx512_adjoint};
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        paths[count++] = (struct path){"avx2", 8, avx2_forward, avx2_adjoint};
#elif defined(__AARCH64EL__)
    paths[count++] = (struct path){"neon", 4, neon_forward, neon_adjoint};
#endif
    paths[count++] = (struct path){"portable", 4, portable_forward, portable_adjoint};
    return count;
}

/* Apply the map or its adjoint to `count` rows. Return false if out of memory. */
static bool hadamard_apply(const struct path *path, bool adjoint, struct hadamard map,
                           const float *from, float *to, size_t count)
{
    static const struct path scalar = {"scalar", 1, scalar_forward, scalar_adjoint};
    size_t work_bytes = map.input_dim * sizeof(float);
    void *work;
    if (posix_memalign(&work, LINE_FLOATS * sizeof(float), work_bytes + map.sign_bytes))
        return false;
    if (adjoint)
        map.no_signs = memset((char *)work + work_bytes, 0, map.sign_bytes);
    if (map.window < path->width)
        path = &scalar;
    (adjoint ? path->adjoint : path->forward)(&map, from, to, count, work);
    free(work);
    return true;
}

#endif
