/* The AVX2 and AVX-512 paths of hadamard.h. Only these functions are compiled for those sets.
 *
 * AMD's cores have separate units for additions and for multiply-adds, so each butterfly
 * gives one of its two results to each.
 */

#include <immintrin.h>

#define TARGET __attribute__((target("avx2,fma")))

typedef float avx2_vec FLOATS(8);

INLINE TARGET __m256 avx2_factors(const uint8_t *signs, size_t index, float scale)
{
    const __m256i to_top = _mm256_setr_epi32(31, 30, 29, 28, 27, 26, 25, 24);
    __m256i negative = _mm256_sllv_epi32(_mm256_set1_epi8((char)signs[index]), to_top);
    return _mm256_blendv_ps(_mm256_set1_ps(scale), _mm256_set1_ps(-scale), (__m256)negative);
}

INLINE TARGET __m256 avx2_mix_lanes(__m256 v, int stage)
{
    if (stage == 0)
        return _mm256_fmadd_ps(v, (__m256){1, -1, 1, -1, 1, -1, 1, -1}, _mm256_permute_ps(v, 0xB1));
    if (stage == 1)
        return _mm256_fmadd_ps(v, (__m256){1, 1, -1, -1, 1, 1, -1, -1}, _mm256_permute_ps(v, 0x4E));
    __m256 swapped = _mm256_permute2f128_ps(v, v, 1);
    return _mm256_fmadd_ps(v, (__m256){1, 1, 1, 1, -1, -1, -1, -1}, swapped);
}

#define PIN(v) __asm__ volatile("" : "+x"(v))
#define avx2_minus(a, b) _mm256_fnmadd_ps(b, _mm256_set1_ps(1), a)
#define PATH(name) avx2_##name
#define WIDTH 8
#define MAX_STAGES 3
#include "hadamard_path.h"

#define TARGET __attribute__((target("avx512f")))

typedef float avx512_vec FLOATS(16);

INLINE TARGET __m512 avx512_factors(const uint8_t *signs, size_t index, float scale)
{
    __mmask16 negative;
    memcpy(&negative, signs + 2 * index, 2);
    return _mm512_mask_blend_ps(negative, _mm512_set1_ps(scale), _mm512_set1_ps(-scale));
}

/* One stage: `upper` marks the second lane of each pair, and `swapped` holds the partners. */
INLINE TARGET __m512 avx512_stage(__m512 v, __mmask16 upper, __m512 swapped)
{
    __m512 signs = _mm512_mask_blend_ps(upper, _mm512_set1_ps(1), _mm512_set1_ps(-1));
    return _mm512_fmadd_ps(v, signs, swapped);
}

INLINE TARGET __m512 avx512_mix_lanes(__m512 v, int stage)
{
    switch (stage) {
    case 0: return avx512_stage(v, 0xAAAA, _mm512_permute_ps(v, 0xB1));
    case 1: return avx512_stage(v, 0xCCCC, _mm512_permute_ps(v, 0x4E));
    case 2: return avx512_stage(v, 0xF0F0, _mm512_shuffle_f32x4(v, v, 0xB1));
    default: return avx512_stage(v, 0xFF00, _mm512_shuffle_f32x4(v, v, 0x4E));
    }
}

#define PIN(v) __asm__ volatile("" : "+v"(v))
#define avx512_minus(a, b) _mm512_fnmadd_ps(b, _mm512_set1_ps(1), a)
#define PATH(name) avx512_##name
#define WIDTH 16
#define MAX_STAGES 4
#include "hadamard_path.h"
