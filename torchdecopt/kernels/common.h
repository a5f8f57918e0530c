/* What the kernels share. They are plain loops, written so that the compiler turns them into vector instructions.
 *
 * Each repeats the arithmetic of some torch operations, rounding for rounding, except for the order of long sums. The
 * compiler is told to fuse nothing by itself, so fmaf() stands where torch fuses a product with a sum. All arrays are
 * contiguous, unless a stride is given.
 */
#pragma once

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define BLOCK 64 /* values, as in network/compression/codec.py */
#define TILE 64  /* blocks that are worked on together, so that what is computed once a block is vectorised too */
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

static inline int32_t bits_of(float value) {
    int32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline float float_of(int32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Magnitudes are ordered as these numbers are, with NaN as the largest. */
static inline int32_t magnitude_bits(float value) { return bits_of(value) & INT32_MAX; }

/* Between 0 and `high`. Whole numbers are quicker to compare, and a negative float's bits are a negative one. */
static inline float clamp(float value, float high) {
    const int32_t bits = MAX(bits_of(value), 0), highest = bits_of(high);
    return float_of(MIN(bits, highest));
}

/* torch.lerp, which starts from the nearer end. */
static inline float lerp(float start, float end, float weight) {
    const int near = fabsf(weight) < 0.5f;
    return fmaf(near ? weight : weight - 1, end - start, near ? start : end);
}

/* 1 / value, or zero where that is not finite. */
static inline float finite_inverse(float value) {
    float inverse = 1 / value;
    return fabsf(inverse) < INFINITY ? inverse : 0;
}
