/* The loops of network/compression/codec.py, which explains them, for 3 to 8 bits. */

#include "common.h"

/* The bits of the nearest bfloat16, with ties to even. */
static inline uint16_t bfloat16_of(float value) {
    const uint32_t bits = bits_of(value);
    return isnan(value) ? 0x7FC0 : (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
}

/* BlockCode.round, for rows of so many blocks. Of those, the first `known` have a reference. */
void round_quantized(const float *restrict values, const float *restrict reference, uint8_t *restrict numbers,
                     uint16_t *restrict steps, int64_t rows, int64_t blocks, int64_t known, int64_t top) {
    static const float zeros[BLOCK];
    const float offset = top + 0.5f, highest = 2 * top;
    float differences[TILE][BLOCK], factors[TILE];
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t first = 0; first < blocks; first += TILE) {
            const int count = MIN(TILE, blocks - first);
            for (int t = 0; t < count; t++, values += BLOCK) {
                const float *base = first + t < known ? reference + (row * known + first + t) * BLOCK : zeros;
                int32_t largest = 0;
                for (int i = 0; i < BLOCK; i++) {
                    differences[t][i] = values[i] - base[i];
                    largest = MAX(largest, magnitude_bits(differences[t][i]));
                }
                *steps = bfloat16_of(float_of(largest) / top);
                factors[t] = finite_inverse(float_of(*steps++ << 16));
            }
            for (int t = 0; t < count; t++, numbers += BLOCK)
                for (int i = 0; i < BLOCK; i++)
                    numbers[i] = (int32_t)clamp(fmaf(differences[t][i], factors[t], offset), highest);
        }
    }
}

/* BlockCode.decode_pair, for rows of so many blocks. Of those, the first `summed` have a total. */
void decode_quantized_pair(const uint8_t *restrict numbers, const float *restrict steps, float *restrict difference,
                           float *restrict total, int64_t rows, int64_t blocks, int64_t summed, int64_t top,
                           int64_t own_first) {
    const int64_t half = rows * blocks;
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t b = 0; b < blocks; b++, numbers += BLOCK, steps++, difference += BLOCK) {
            float both[BLOCK];
            for (int i = 0; i < BLOCK; i++) {
                const float first = (int8_t)(numbers[i] - top) * steps[0];
                const float second = (int8_t)(numbers[half * BLOCK + i] - top) * steps[half];
                difference[i] = own_first ? second - first : first - second;
                both[i] = first + second;
            }
            if (b < summed)
                for (int i = 0; i < BLOCK; i++) total[(row * summed + b) * BLOCK + i] += both[i];
        }
    }
}
