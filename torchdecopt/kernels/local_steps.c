/* The loops of optim/local_steps.py, which explains them. */

#include "common.h"

#define AHEAD 128 /* values */
#define LINE 16   /* values in a line of the cache */

/* Prefetch a block a little after `values` as one that is used only once, so that it does not push x and g from the
 * cache before the optimizer steps on them. A prefetch may go past the end of an array. This pays on AMD's Zen 3; it
 * has not been timed on a processor with AVX-512.
 */
static inline void fetch_once(const float *values) {
#ifndef __AVX512F__
    for (int i = AHEAD; i < AHEAD + BLOCK; i += LINE)
        __builtin_prefetch((void *)((uintptr_t)values + i * sizeof *values), 0, 0);
#endif
}

/* TrackedRule.before_step, under the default λ and without an outer loop. */
void before_tracked_step(float *restrict x, float *restrict g, float *restrict mean_x, float *restrict mean_gradient,
                         const float *restrict h, const float *restrict centre, const float *restrict lead,
                         int64_t count, float of_mean, float of_centre, float of_lead) {
    for (int64_t k = 0; k < count;) {
        fetch_once(mean_x + k), fetch_once(mean_gradient + k), fetch_once(h + k);
        fetch_once(centre + k), fetch_once(lead + k);
        for (const int64_t end = MIN(k + BLOCK, count); k < end; k++) {
            mean_gradient[k] = lerp(mean_gradient[k], g[k], of_mean);
            mean_x[k] = lerp(mean_x[k], x[k], of_mean);
            g[k] += h[k];
            x[k] = fmaf(lead[k], of_lead, lerp(x[k], centre[k], of_centre));
        }
    }
}
