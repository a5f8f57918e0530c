/* Single passes over rows of parameters. */

#include "common.h"

#define LANES 8

/* The sum of a block's values under the weights. The terms are added in an order of its own, always the same. */
static inline float weighted_sum(const float *x, const float *weights) {
    typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
    Lanes sum = {0};
    for (int i = 0; i < BLOCK; i += LANES) sum += *(const Lanes *)(x + i) * *(const Lanes *)(weights + i);
    return ((sum[0] + sum[4]) + (sum[2] + sum[6])) + ((sum[1] + sum[5]) + (sum[3] + sum[7]));
}

void weighted_sums(const float *restrict x, const float *restrict weights, float *restrict sums, int64_t blocks) {
    for (int64_t b = 0; b < blocks; b++) sums[b] = weighted_sum(x + b * BLOCK, weights);
}

/* PairMemory.signed_sums. `counts` are the tensors' blocks. */
void signed_sums(const float *restrict x, const float *restrict signs, const int8_t *restrict block_signs,
                 const int64_t *restrict counts, float *restrict sums, int64_t rows, int64_t tensors) {
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t tensor = 0, b = 0; tensor < tensors; tensor++) {
            float sum = 0;
            for (const int64_t end = b + counts[tensor]; b < end; b++, x += BLOCK)
                sum += weighted_sum(x, signs) * block_signs[b];
            *sums++ = sum;
        }
    }
}

int same_bytes(const void *a, const void *b, int64_t size) { return memcmp(a, b, size) == 0; }

/* blocks[:, places] = new, for rows of `count` blocks. The rows of `new` start `stride` values apart. */
void put_blocks(float *restrict blocks, const int64_t *restrict places, const float *restrict new, int64_t rows,
                int64_t count, int64_t chosen, int64_t stride) {
    for (int64_t row = 0; row < rows; row++, blocks += count * BLOCK, new += stride)
        for (int64_t k = 0; k < chosen; k++) memcpy(blocks + places[k] * BLOCK, new + k * BLOCK, BLOCK * sizeof *new);
}

/* Add `move` to the entries of `x` and `recorded` on which the two agree. Returns whether that is all of them. */
int move_unedited(float *restrict x, float *restrict recorded, const float *restrict move, int64_t count) {
    int32_t edited = 0;
    for (int64_t k = 0; k < count; k++) {
        const float now = x[k], was = recorded[k];
        const int32_t same = -(now == was), moved = bits_of(now + move[k]) & same;
        x[k] = float_of(moved | (bits_of(now) & ~same));
        recorded[k] = float_of(moved | (bits_of(was) & ~same));
        edited |= ~same;
    }
    return !edited;
}

/* out = lerp(x, recorded, weight), and then recorded = x. */
void lerp_and_record(const float *restrict x, float *restrict recorded, float *restrict out, int64_t count,
                     float weight) {
    for (int64_t k = 0; k < count; k++) {
        out[k] = lerp(x[k], recorded[k], weight);
        recorded[k] = x[k];
    }
}
