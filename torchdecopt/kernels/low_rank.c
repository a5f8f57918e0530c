/* The loops of network/compression/low_rank.py, which explains them. Sums are taken in another order than torch's. */

#include "products.h"

#define MOST_ROWS 32          /* of both bases together */
#define BAND (DOWN * ABREAST) /* rows of a matrix, which stay in the cache between two products */
#define DEPENDENT 0.03

/* A group of matrices, as ops.py describes it. `width` is that of a worker's row of values. */
typedef struct {
    int64_t rows, members, height, breadth, u_rows, v_rows, width;
} Group;

static int is_zero(const float *values, int64_t count) {
    for (int64_t k = 0; k < count; k++)
        if (values[k] != 0) return 0;
    return 1;
}

static void list_rows(const float **rows, const float *matrix, int64_t count, int64_t stride) {
    for (int64_t i = 0; i < count; i++) rows[i] = matrix + i * stride;
}

/* _probing */
static void list_probing(const float **rows, const float *basis, const float *random, int64_t count, int64_t side) {
    for (int64_t i = 0; i < count; i++) rows[i] = (is_zero(basis + i * side, side) ? random : basis) + i * side;
}

/* Matrices.project */
void project(const Group *group, const int64_t *starts, const float *x, const float *u, const float *v,
             const float *random_u, const float *random_v, float *out) {
    const int64_t height = group->height, breadth = group->breadth, u_rows = group->u_rows, v_rows = group->v_rows;
    const int64_t shorter = MIN(height, breadth), longer = MAX(height, breadth), wide = height == shorter;
    const int64_t used = v_rows * shorter + u_rows * longer, size = (used + BLOCK - 1) / BLOCK * BLOCK;
    for (int64_t row = 0; row < group->rows; row++) {
        for (int64_t member = 0; member < group->members; member++, u += u_rows * shorter, v += v_rows * longer) {
            const float *matrix = x + row * group->width + starts[member], *of_u[MOST_ROWS], *of_v[MOST_ROWS];
            float *along_v = out + (row * group->members + member) * size, *along_u = along_v + v_rows * shorter;
            list_probing(of_u, u, random_u, u_rows, shorter);
            list_probing(of_v, v, random_v, v_rows, longer);
            const Rows across = wide ? of_v : of_u, down = wide ? of_u : of_v;
            const int64_t across_rows = wide ? v_rows : u_rows, down_rows = wide ? u_rows : v_rows;
            for (int64_t top = 0; top < height; top += BAND) {
                const int64_t count = MIN(BAND, height - top);
                const float *band[BAND], *weights[MOST_ROWS];
                list_rows(band, matrix + top * breadth, count, breadth);
                for (int64_t i = 0; i < down_rows; i++) weights[i] = down[i] + top;
                dots(across, across_rows, band, count, breadth, (wide ? along_v : along_u) + top, height);
                combine(weights, down_rows, band, count, breadth, wide ? along_u : along_v, top > 0);
            }
            memset(along_v + used, 0, (size - used) * sizeof *out);
        }
    }
}

static double dot(const double *a, const double *b, int64_t length) {
    double sums[16] = {0}, sum = 0;
    int64_t k = 0;
    for (; k + 16 <= length; k += 16)
        for (int lane = 0; lane < 16; lane++) sums[lane] = fma(a[k + lane], b[k + lane], sums[lane]);
    for (; k < length; k++) sum = fma(a[k], b[k], sum);
    for (int lane = 0; lane < 16; lane++) sum += sums[lane];
    return sum;
}

static void add_multiple(double *restrict to, const double *restrict row, double factor, int64_t length) {
    for (int64_t k = 0; k < length; k++) to[k] = fma(factor, row[k], to[k]);
}

static void widen(double *restrict to, const float *restrict from, double factor, int64_t count) {
    for (int64_t k = 0; k < count; k++) to[k] = factor * from[k];
}

/* _renewed, given some evidence. Solves L new = directions row by row, in place, for the Cholesky factor L. */
static void orthonormalise(double *directions, int64_t count, int64_t side, float *out) {
    double lower[MOST_ROWS][MOST_ROWS], least[MOST_ROWS];
    for (int64_t i = 0; i < count; i++) {
        for (int64_t j = 0; j <= i; j++) {
            double entry = dot(directions + i * side, directions + j * side, side);
            if (j == i) {
                least[i] = entry * (DEPENDENT * DEPENDENT);
                entry = MAX(entry + 0.1 * least[i], DBL_MIN);
            }
            entry -= dot(lower[i], lower[j], j);
            lower[i][j] = j == i ? sqrt(entry) : entry / lower[j][j];
        }
    }
    for (int64_t i = 0; i < count; i++) {
        double *row = directions + i * side;
        const double inverse = 1 / lower[i][i];
        const int independent = lower[i][i] * lower[i][i] > least[i];
        for (int64_t j = 0; j < i; j++) add_multiple(row, directions + j * side, -lower[i][j], side);
        for (int64_t k = 0; k < side; k++) {
            row[k] *= inverse;
            out[i * side + k] = independent ? row[k] : 0;
        }
    }
}

/* Write one matrix's estimate of D. `rest` is scratch memory of the size of `along_v`. */
static void estimate(const Group *group, const float *along_v, const float *along_u, const float *u, const float *v,
                     float *rest, float *matrix) {
    const int64_t height = group->height, breadth = group->breadth, u_rows = group->u_rows, v_rows = group->v_rows;
    const int64_t shorter = MIN(height, breadth), longer = MAX(height, breadth), count = u_rows + v_rows;
    const float *of_shorter[MOST_ROWS], *of_longer[MOST_ROWS], *weights[MOST_ROWS];
    float small[MOST_ROWS * MOST_ROWS];
    list_rows(of_shorter, rest, v_rows, shorter), list_rows(of_shorter + v_rows, u, u_rows, shorter);
    list_rows(of_longer, v, v_rows, longer), list_rows(of_longer + v_rows, along_u, u_rows, longer);
    list_rows(weights, small, MOST_ROWS, MOST_ROWS);
    dots(of_longer, v_rows, of_longer + v_rows, u_rows, longer, small, MOST_ROWS);
    combine(weights, v_rows, of_shorter + v_rows, u_rows, shorter, rest, 0);
    for (int64_t k = 0; k < v_rows * shorter; k++) rest[k] = along_v[k] - rest[k];
    const Rows left = height == shorter ? of_shorter : of_longer, right = height == shorter ? of_longer : of_shorter;
    for (int64_t top = 0; top < height; top += BAND) {
        const int64_t band = MIN(BAND, height - top);
        for (int64_t i = 0; i < band; i++)
            for (int64_t j = 0; j < count; j++) small[i * MOST_ROWS + j] = left[j][top + i];
        combine(weights, band, right, count, breadth, matrix + top * breadth, 0);
    }
}

/* One step of the power method. `scratch` has room for both bases along the shorter side, and one more row. */
static void next_u(const Group *group, const float *along_v, const float *u, const float *random, double *scratch,
                   float *out) {
    const int64_t side = MIN(group->height, group->breadth), u_rows = group->u_rows, v_rows = group->v_rows;
    double *found = scratch + u_rows * side, *probe = found + v_rows * side;
    const float *probing[MOST_ROWS];
    list_probing(probing, u, random, u_rows, side);
    widen(found, along_v, 1, v_rows * side);
    memset(scratch, 0, u_rows * side * sizeof *scratch);
    for (int64_t i = 0; i < u_rows; i++) {
        widen(probe, probing[i], 1, side);
        for (int64_t j = 0; j < v_rows; j++)
            add_multiple(scratch + i * side, found + j * side, dot(probe, found + j * side, side), side);
    }
    orthonormalise(scratch, u_rows, side, out);
}

/* Matrices.expand. `scratch` has room for both bases along the longer side, and one more row. */
void expand(const Group *group, const int64_t *starts, const float *differences, const float *u, const float *v,
            const float *random_u, const float *signs, double *scratch, float *out, float *new_u, float *new_v) {
    const int64_t shorter = MIN(group->height, group->breadth), longer = MAX(group->height, group->breadth);
    const int64_t u_size = group->u_rows * shorter, v_size = group->v_rows * longer;
    const int64_t along_v_size = group->v_rows * shorter, along_u_size = group->u_rows * longer;
    const int64_t size = (along_v_size + along_u_size + BLOCK - 1) / BLOCK * BLOCK;
    for (int64_t row = 0; row < group->rows; row++) {
        for (int64_t member = 0; member < group->members; member++) {
            const float *along_v = differences + (row * group->members + member) * size;
            const float *along_u = along_v + along_v_size;
            estimate(group, along_v, along_u, u, v, new_v, out + row * group->width + starts[member]);
            next_u(group, along_v, u, random_u, scratch, new_u);
            widen(scratch, along_u, signs[row], along_u_size);
            widen(scratch + along_u_size, v, 1, v_size - along_u_size);
            orthonormalise(scratch, group->v_rows, longer, new_v);
            if (is_zero(along_v, along_v_size)) memcpy(new_u, u, u_size * sizeof *u);
            if (is_zero(along_u, along_u_size)) memcpy(new_v, v, v_size * sizeof *v);
            u += u_size, new_u += u_size, v += v_size, new_v += v_size;
        }
    }
}
