/* Single passes over rows of parameters. */

#include <immintrin.h>

#include "common.h"

#define LANES 8

typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* A block's values under the weights, added up in an order of its own that is always the same. */
static inline Lanes weighted_lanes(const float *x, const float *weights) {
    Lanes sum = *(const Lanes *)x * *(const Lanes *)weights;
    for (int i = LANES; i < BLOCK; i += LANES)
        sum = _mm256_fmadd_ps(*(const Lanes *)(x + i), *(const Lanes *)(weights + i), sum);
    return sum;
}

/* The sum of each one's lanes. */
static inline __m128 totals(Lanes a, Lanes b, Lanes c, Lanes d) {
    const Lanes halves = _mm256_hadd_ps(_mm256_hadd_ps(a, b), _mm256_hadd_ps(c, d));
    return _mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1);
}

static inline float total(Lanes a) { return totals(a, a, a, a)[0]; }

/* One for each block. Equal blocks get equal sums in either loop, as checksums must. */
void weighted_sums(const float *restrict x, const float *restrict weights, float *restrict sums, int64_t blocks) {
    int64_t b = 0;
    for (; b + 4 <= blocks; b += 4) {
        Lanes of[4];
        for (int k = 0; k < 4; k++) of[k] = weighted_lanes(x + (b + k) * BLOCK, weights);
        _mm_storeu_ps(sums + b, totals(of[0], of[1], of[2], of[3]));
    }
    for (; b < blocks; b++) sums[b] = total(weighted_lanes(x + b * BLOCK, weights));
}

/* PairMemory.signed_sums. `counts` are the tensors' blocks. */
void signed_sums(const float *restrict x, const float *restrict signs, const int8_t *restrict block_signs,
                 const int64_t *restrict counts, float *restrict sums, int64_t rows, int64_t tensors) {
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t tensor = 0, b = 0; tensor < tensors; tensor++) {
            Lanes sum = {0};
            for (const int64_t end = b + counts[tensor]; b < end; b++, x += BLOCK)
                sum += weighted_lanes(x, signs) * (float)block_signs[b];
            *sums++ = total(sum);
        }
    }
}

int same_bytes(const void *a, const void *b, int64_t size) { return memcmp(a, b, size) == 0; }

/* A copy that will not be read soon. Writing it past the cache spares reading its old values in. */
void store(float *restrict to, const float *restrict from, int64_t count) {
    int64_t k = 0;
    for (; k < count && (uintptr_t)(to + k) % sizeof(Lanes); k++) to[k] = from[k];
    for (; k + LANES <= count; k += LANES) _mm256_stream_ps(to + k, *(const Lanes *)(from + k));
    for (; k < count; k++) to[k] = from[k];
    _mm_sfence();
}

static inline void copy_block(float *to, const float *from) {
    for (int i = 0; i < BLOCK; i += LANES) *(Lanes *)(to + i) = *(const Lanes *)(from + i);
}

/* blocks[:, places] = new, for rows of `count` blocks. The rows of `new` start `stride` values apart. */
void put_blocks(float *restrict blocks, const int64_t *restrict places, const float *restrict new, int64_t rows,
                int64_t count, int64_t chosen, int64_t stride) {
    for (int64_t row = 0; row < rows; row++, blocks += count * BLOCK, new += stride)
        for (int64_t k = 0; k < chosen; k++) copy_block(blocks + places[k] * BLOCK, new + k * BLOCK);
}

/* out = blocks[:, places], in the same way. */
void take_blocks(const float *restrict blocks, const int64_t *restrict places, float *restrict out, int64_t rows,
                 int64_t count, int64_t chosen, int64_t stride) {
    for (int64_t row = 0; row < rows; row++, blocks += count * BLOCK, out += stride)
        for (int64_t k = 0; k < chosen; k++) copy_block(out + k * BLOCK, blocks + places[k] * BLOCK);
}

/* mean = lerp(mean, move, weight), and x += move. */
void add_and_average(float *restrict x, float *restrict mean, const float *restrict move, int64_t count, float weight) {
    for (int64_t k = 0; k < count; k++) {
        mean[k] = lerp(mean[k], move[k], weight);
        x[k] += move[k];
    }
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
