/* The loops of network/compression/moment_code.py, which explains them. */

#include "common.h"

#define LEVELS 15
#define OCTAVE 0x1p23f
#define RANGE (24 * OCTAVE)
#define INFINITE (255 * OCTAVE)
#define END_UNIT 0x1p16f

typedef struct {
    float zero, step;
} Grid;

static inline Grid grid_of(const int16_t *ends) {
    const float low = ends[0] * END_UNIT, high = ends[1] * END_UNIT;
    const float step = MAX((high - low) / (LEVELS - 1), 4 * END_UNIT);
    return (Grid){low - step, step};
}

static inline float code_of(float moment, Grid grid, float highest) {
    return clamp(rintf(((float)magnitude_bits(moment) - grid.zero) / grid.step), highest);
}

/* _round */
void round_moments(const float *restrict moments, uint8_t *restrict codes, int16_t *restrict ends, int64_t blocks) {
    for (int64_t first = 0; first < blocks; first += TILE) {
        const int64_t end = MIN(first + TILE, blocks);
        float highs[TILE];
        for (int64_t b = first; b < end; b++) {
            int32_t largest = 0;
            for (int i = 0; i < BLOCK; i++) largest = MAX(largest, magnitude_bits(moments[b * BLOCK + i]));
            highs[b - first] = largest;
        }
        for (int64_t b = first; b < end; b++) {
            const float *block = moments + b * BLOCK, high = highs[b - first], floor = MAX(high - RANGE, 0.0f);
            int32_t least_above = INT32_MAX;
            for (int i = 0; i < BLOCK; i++) {
                const int32_t above = bits_of((float)magnitude_bits(block[i]) - floor);
                const int32_t counted = above > 0 ? above : bits_of(RANGE);
                least_above = MIN(least_above, counted);
            }
            ends[2 * b] = MIN((float_of(least_above) + floor) / END_UNIT, (float)INT16_MAX);
            ends[2 * b + 1] = MIN(high / END_UNIT, (float)INT16_MAX);
        }
        for (int64_t b = first; b < end; b++) {
            const Grid grid = grid_of(ends + 2 * b);
            for (int i = 0; i < BLOCK; i++)
                codes[b * BLOCK + i] = (int32_t)code_of(moments[b * BLOCK + i], grid, LEVELS);
        }
    }
}

/* _move, for rows of so many blocks */
void move_moments(float *restrict own, const uint8_t *restrict codes, const int16_t *restrict ends,
                  const float *restrict row_weights, int64_t rows, int64_t blocks) {
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t b = 0; b < blocks; b++, own += BLOCK, codes += BLOCK, ends += 2) {
            const Grid grid = grid_of(ends);
            const float block_weight = ends[1] < INFINITE / END_UNIT ? row_weights[row] : 0;
            for (int i = 0; i < BLOCK; i++) {
                const int32_t code = codes[i], differs = (int32_t)code_of(own[i], grid, LEVELS + 1) != code;
                const int32_t target = clamp(code * grid.step + grid.zero, INFINITE - OCTAVE);
                own[i] = lerp(own[i], float_of(target & -(code != 0)), float_of(bits_of(block_weight) & -differs));
            }
        }
    }
}
