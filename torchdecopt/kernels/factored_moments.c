/* The loops of engine/stepwise/factored_moments.py, which explains them. Sums are in an order of their own. */

#include "products.h"

/* The means of a matrix's rows, followed by those of its columns. */
void matrix_means(const float *restrict matrix, float *restrict means, int64_t height, int64_t breadth) {
    float *of_columns = means + height;
    memset(of_columns, 0, breadth * sizeof *means);
    for (int64_t i = 0; i < height; i++, matrix += breadth) {
        Vector lanes = {0};
        int64_t k = 0;
        for (; k + LANES <= breadth; k += LANES) {
            lanes += load(matrix + k);
            *(Vector *)(of_columns + k) += load(matrix + k);
        }
        float sum = sum_of(lanes);
        for (; k < breadth; k++) sum += matrix[k], of_columns[k] += matrix[k];
        means[i] = sum / breadth;
    }
    for (int64_t k = 0; k < breadth; k++) of_columns[k] /= height;
}

static float mean_of(const float *values, int64_t count) {
    double sum = 0;
    for (int64_t k = 0; k < count; k++) sum += values[k];
    return sum / count;
}

static float share_of(float value, float mean) {
    const float share = value / mean;
    return isnan(share) ? 0 : MAX(MIN(share, FLT_MAX), -FLT_MAX);
}

/* FactoredMoments.write, for one matrix. `own` is scratch memory of the size of `means`. */
void give_means(float *restrict matrix, const float *restrict means, float *restrict own, int64_t height,
                int64_t breadth) {
    matrix_means(matrix, own, height, breadth);
    const float own_mean = mean_of(own, height), new_mean = mean_of(means, height);
    for (int64_t i = 0; i < height; i++, matrix += breadth) {
        const float own_share = share_of(own[i], own_mean), new_share = share_of(means[i], new_mean);
        for (int64_t k = 0; k < breadth; k++) {
            const float rest = matrix[k] / (own_share * own[height + k]);
            matrix[k] = ((fabsf(rest) < INFINITY ? rest : 1) + 1) * (new_share * (means[height + k] / 2));
        }
    }
}
