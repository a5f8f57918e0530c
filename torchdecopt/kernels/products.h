/* Matrix products in which one side has few rows. A general BLAS spends most of such a product on repacking. */
#pragma once

#include <immintrin.h>

#include "common.h"

/* The registers hold DOWN × ABREAST vectors of partial sums in dots(), and DOWN × ACROSS in combine(). */
#define DOWN 4
#ifdef __AVX512F__
#define LANES 16
#define ABREAST 4
#define ACROSS 4
#define FMA _mm512_fmadd_ps
#define SPLAT _mm512_set1_ps
#else
#define LANES 8
#define ABREAST 3
#define ACROSS 2
#define FMA _mm256_fmadd_ps
#define SPLAT _mm256_set1_ps
#endif
#define UNROLLED _Pragma("GCC unroll 4")

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef const float *const *Rows; /* where each row of a matrix starts */

static inline Vector load(const float *from) { return *(const Vector *)from; }

static inline float sum_of(Vector v) {
#ifdef __AVX512F__
    return _mm512_reduce_add_ps(v);
#else
    return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
#endif
}

/* out = a bᵀ, for m and n rows of this length. The rows of `out` start `stride` apart. */
static inline void dots(Rows a, int64_t m, Rows b, int64_t n, int64_t length, float *out, int64_t stride) {
    const int64_t whole = length - length % LANES;
    for (int64_t j = 0; j < n; j += ABREAST) {
        for (int64_t i = 0; i < m; i += DOWN) {
            Vector sums[DOWN][ABREAST] = {0};
            const float *left[DOWN], *right[ABREAST]; /* past the end, the last row stands in */
            UNROLLED for (int d = 0; d < DOWN; d++) left[d] = a[MIN(i + d, m - 1)];
            UNROLLED for (int c = 0; c < ABREAST; c++) right[c] = b[MIN(j + c, n - 1)];
            for (int64_t k = 0; k < whole; k += LANES)
                UNROLLED for (int d = 0; d < DOWN; d++)
                    UNROLLED for (int c = 0; c < ABREAST; c++)
                        sums[d][c] = FMA(load(left[d] + k), load(right[c] + k), sums[d][c]);
            UNROLLED for (int d = 0; d < DOWN; d++) {
                UNROLLED for (int c = 0; c < ABREAST; c++) {
                    float sum = sum_of(sums[d][c]);
                    for (int64_t k = whole; k < length; k++) sum = fmaf(left[d][k], right[c][k], sum);
                    if (i + d < m && j + c < n) out[(i + d) * stride + j + c] = sum;
                }
            }
        }
    }
}

/* out = a b, or out += a b, for `a` of m × n, and n rows of this length in `b`. `out` is contiguous. */
static inline void combine(Rows a, int64_t m, Rows b, int64_t n, int64_t length, float *out, int add) {
    const int64_t whole = length - length % (ACROSS * LANES);
    for (int64_t i = 0; i < m; i += DOWN) {
        const float *left[DOWN];
        float *to[DOWN]; /* past the end, the last row is computed again */
        UNROLLED for (int d = 0; d < DOWN; d++) {
            left[d] = a[MIN(i + d, m - 1)];
            to[d] = out + MIN(i + d, m - 1) * length;
        }
        for (int64_t k = 0; k < whole; k += ACROSS * LANES) {
            Vector sums[DOWN][ACROSS];
            UNROLLED for (int d = 0; d < DOWN; d++)
                UNROLLED for (int c = 0; c < ACROSS; c++)
                    sums[d][c] = add ? load(to[d] + k + c * LANES) : (Vector){0};
            UNROLLED for (int64_t j = 0; j < n; j++)
                UNROLLED for (int d = 0; d < DOWN; d++)
                    UNROLLED for (int c = 0; c < ACROSS; c++)
                        sums[d][c] = FMA(SPLAT(left[d][j]), load(b[j] + k + c * LANES), sums[d][c]);
            UNROLLED for (int d = 0; d < DOWN; d++)
                UNROLLED for (int c = 0; c < ACROSS; c++) *(Vector *)(to[d] + k + c * LANES) = sums[d][c];
        }
        for (int d = 0; d < MIN(DOWN, m - i) && whole < length; d++) {
            float *restrict rest = to[d];
            if (!add) memset(rest + whole, 0, (length - whole) * sizeof *rest);
            for (int64_t j = 0; j < n; j++)
                for (int64_t k = whole; k < length; k++) rest[k] = fmaf(left[d][j], b[j][k], rest[k]);
        }
    }
}
