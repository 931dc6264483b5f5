/* The NEON path of hadamard.h. Every 64-bit Arm processor can run it. */

#include <arm_neon.h>

typedef float neon_vec FLOATS(4);

INLINE float32x4_t neon_factors(const uint8_t *signs, size_t index, float scale)
{
    uint32x4_t bits = vdupq_n_u32(signs[index / 2] >> index % 2 * 4);
    uint32x4_t negative = vtstq_u32(bits, (uint32x4_t){1, 2, 4, 8});
    return vbslq_f32(negative, vdupq_n_f32(-scale), vdupq_n_f32(scale));
}

INLINE float32x4_t neon_mix_lanes(float32x4_t v, int stage)
{
    if (stage == 0)
        return vfmaq_f32(vrev64q_f32(v), v, (float32x4_t){1, -1, 1, -1});
    return vfmaq_f32(vextq_f32(v, v, 2), v, (float32x4_t){1, 1, -1, -1});
}

#define PIN(v)
#define neon_minus(a, b) vsubq_f32(a, b)
#define PATH(name) neon_##name
#define TARGET
#define WIDTH 4
#define MAX_STAGES 4
#include "hadamard_path.h"
