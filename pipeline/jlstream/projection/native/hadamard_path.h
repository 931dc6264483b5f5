/* The Hadamard map for one instruction set. hadamard.h includes this once for each, after
 * defining PATH(name), TARGET, WIDTH (floats a register), MAX_STAGES (stages a pass), and:
 *
 *   PATH(vec)          a register, which may be loaded from any float's address
 *   PATH(factors)      `scale` in each lane, negated where the lane's sign bit is set
 *   PATH(mix_lanes)    one of the stages that stay within a register
 *   PATH(minus)        a - b, by whichever unit of the processor is the less busy
 *   PIN(v)             holds v in a register here, so that the compiler keeps this schedule
 *
 * Every path takes the stages in the same order, nearest pairs first, so all round alike.
 */

#define VEC PATH(vec)
#define AT(address) (*(VEC *)(address))

/* Transform across `count` registers that lie `spacing` apart in `v`. */
INLINE TARGET void PATH(mix_registers)(VEC *v, int count, int spacing)
{
    UNROLL for (int stage = 0; stage < MAX_STAGES; stage++) {
        int gap = 1 << stage;
        UNROLL for (int i = 0; i < count; i++) {
            if (gap < count && !(i & gap)) {
                VEC a = v[i * spacing], b = v[(i + gap) * spacing];
                VEC sum = a + b, difference = PATH(minus)(a, b);
                PIN(sum);
                PIN(difference);
                v[i * spacing] = sum;
                v[(i + gap) * spacing] = difference;
            }
        }
    }
}

/* Take the stages between groups that are each transformed, storing results as they come. */
INLINE TARGET void PATH(join_groups)(VEC *v, int count, int group, float *to, size_t stride)
{
    UNROLL for (int first = 0; first < group; first++) {
        float *at = to + first * stride;
        PATH(mix_registers)(v + first, count / group, group);
        UNROLL for (int i = first; i < count; i += group, at += group * stride) {
            if (!__builtin_constant_p(stride))
                OPAQUE(at);
            AT(at) = v[i];
        }
    }
}

/* The signs and the first stages, on `count` adjacent registers at a time. */
INLINE TARGET void PATH(near_pass)(struct transform job, size_t start, size_t stop, int count)
{
    const int group = count < 8 ? count : 8; /* Enough at once to hide the shuffles' latency. */
    for (size_t block = start; block < stop; block += count * WIDTH) {
        const float *from = job.from + block, *ahead = job.ahead + block;
        const uint8_t *signs = job.signs + block / 8;
        VEC v[1 << MAX_STAGES];
        UNROLL for (int first = 0; first < count; first += group) {
            UNROLL for (int i = first; i < first + group; i++) {
                v[i] = AT(from + i * WIDTH) * PATH(factors)(signs, i, job.scale);
                PIN(v[i]);
                if (i * WIDTH % LINE_FLOATS == 0)
                    __builtin_prefetch(ahead + i * WIDTH);
            }
            UNROLL for (int stage = 0; stage < log2_floor(WIDTH); stage++) {
                UNROLL for (int i = first; i < first + group; i++) {
                    v[i] = PATH(mix_lanes)(v[i], stage);
                    PIN(v[i]);
                }
            }
            PATH(mix_registers)(v + first, group, 1);
        }
        PATH(join_groups)(v, count, group, job.to + block, WIDTH);
    }
}

/* Join `count` transformed parts of `stride` floats into one transform. */
INLINE TARGET void PATH(far_pass)(float *values, size_t stride, int count)
{
    const int group = count < 4 ? count : 4;
    for (float *column = values; column < values + stride; column += WIDTH) {
        const float *at = column;
        VEC v[1 << MAX_STAGES];
        UNROLL for (int first = 0; first < count; first += group) {
            UNROLL for (int i = first; i < first + group; i++, at += stride) {
                OPAQUE(at);
                v[i] = AT(at);
                PIN(v[i]);
            }
            PATH(mix_registers)(v + first, group, 1);
        }
        PATH(join_groups)(v, count, group, column, stride);
    }
}

/* Make the count a constant, so that a pass unrolls and its values stay in registers. */
#define WITH_COUNT(stages, pass, ...)                      \
    switch (stages) {                                      \
    case 0: pass(__VA_ARGS__, 1); break;                   \
    case 1: pass(__VA_ARGS__, 2); break;                   \
    case 2: pass(__VA_ARGS__, 4); break;                   \
    case 3: pass(__VA_ARGS__, 8); break;                   \
    default: pass(__VA_ARGS__, 1 << MAX_STAGES); break;    \
    }

/* Transform `length` floats from `start`, depth first, so that a part is finished in cache. */
static TARGET void PATH(transform)(const struct transform *job, size_t start, size_t length)
{
    int stages = log2_floor(length / WIDTH);
    int far = far_stages(stages - MAX_STAGES, MAX_STAGES, length);
    size_t part = length >> far;
    if (stages - far <= MAX_STAGES) {
        WITH_COUNT(stages - far, PATH(near_pass), *job, start, start + length)
    } else {
        for (size_t offset = 0; offset < length; offset += part)
            PATH(transform)(job, start + offset, part);
    }
    if (far)
        WITH_COUNT(far, PATH(far_pass), job->to + start, part)
}

/* Mix the first half with the last, whose signs change before, or in the adjoint after. */
INLINE TARGET void PATH(fold)(float *first, size_t length, const uint8_t *signs, bool adjoint)
{
    const float scale = (float)sqrt(0.5);
    size_t half = length / 2, i = 0;
    float *last = first + length - half;
    for (; i + WIDTH <= half; i += WIDTH) {
        VEC a = AT(first + i), b = AT(last + i), factors = PATH(factors)(signs, i / WIDTH, scale);
        AT(first + i) = adjoint ? (a + b) * scale : a * scale + b * factors;
        AT(last + i) = adjoint ? (a - b) * factors : a * scale - b * factors;
    }
    for (; i < half; i++) {
        float a = first[i], b = last[i], factor = scalar_factors(signs, i, scale);
        first[i] = adjoint ? (a + b) * scale : a * scale + b * factor;
        last[i] = adjoint ? (a - b) * factor : a * scale - b * factor;
    }
}

static TARGET void PATH(forward)(const struct hadamard *map, const float *vectors, float *out,
                                 size_t count, float *work)
{
    const size_t length = map->input_dim, window = map->window, dim = map->dim;
    const float scale = (float)sqrt(1.0 / window), gain = (float)sqrt((double)length / dim);
    const int32_t *picks = map->picks;
    for (size_t row = 0; row < count; row++, vectors += length, out += dim) {
        const float *next = row + 1 < count ? vectors + length : work;
        memcpy(work + window, vectors + window, (length - window) * sizeof(float));
        for (size_t step = 0; step < map->steps; step++) {
            size_t start = window_start(map, step);
            struct transform job = {
                .from = step ? work + start : vectors,
                .to = work + start,
                .ahead = (in_last_round(map, step) ? next : work) + start,
                .signs = map->signs + step * map->sign_bytes,
                .scale = scale,
            };
            if (is_fold(map, step))
                PATH(fold)(work, length, job.signs, false);
            else
                PATH(transform)(&job, 0, window);
        }
        for (size_t i = 0; i < dim; i++)
            out[i] = work[picks[i]] * gain;
    }
}

static TARGET void PATH(adjoint)(const struct hadamard *map, const float *projected, float *out,
                                 size_t count, float *work)
{
    const size_t length = map->input_dim, window = map->window, dim = map->dim;
    const float scale = (float)sqrt(1.0 / window), gain = (float)sqrt((double)length / dim);
    for (size_t row = 0; row < count; row++, projected += dim, out += length) {
        memset(work, 0, length * sizeof(float));
        for (size_t i = 0; i < dim; i++)
            work[map->picks[i]] = projected[i] * gain;
        for (size_t step = map->steps; step-- > 0;) {
            const uint8_t *signs = map->signs + step * map->sign_bytes;
            if (is_fold(map, step)) {
                PATH(fold)(work, length, signs, true);
                continue;
            }
            float *values = work + window_start(map, step);
            struct transform job = {values, values, values, .signs = map->no_signs, .scale = 1};
            PATH(transform)(&job, 0, window);
            for (size_t i = 0; i < window / WIDTH; i++)
                AT(values + i * WIDTH) *= PATH(factors)(signs, i, scale);
        }
        memcpy(out, work, length * sizeof(float));
    }
}

#undef AT
#undef MAX_STAGES
#undef PATH
#undef PIN
#undef TARGET
#undef VEC
#undef WIDTH
#undef WITH_COUNT
