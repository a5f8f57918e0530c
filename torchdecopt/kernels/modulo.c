/* The loops of network/compression/modulo.py and network/mixing/modulo_exchange.py, which explain them. */

#include "common.h"

#define OCTAVE 16
#define LEVEL_SHIFT 19
#define LOWEST (27 * OCTAVE)
#define HIGHEST (227 * OCTAVE)
#define FACTORS_ABOVE (2 * OCTAVE)

static inline float cell_of(int16_t level) { return float_of((level < 0 ? -level : level) << LEVEL_SHIFT); }

/* ModuloCode.round */
void round_modulo(const float *restrict x, const int16_t *restrict levels, const float *restrict dither,
                  const float *restrict checksum_weights, uint8_t *restrict numbers, uint8_t *restrict checksums,
                  int64_t blocks, int64_t bits) {
    const uint8_t mask = (1 << bits) - 1;
    int16_t weights[BLOCK];
    for (int i = 0; i < BLOCK; i++) weights[i] = checksum_weights[i];
    for (int64_t b = 0; b < blocks; b++, x += BLOCK, numbers += BLOCK) {
        const float factor = finite_inverse(cell_of(levels[b]));
        uint16_t sum = 0;
        for (int i = 0; i < BLOCK; i++) {
            uint16_t low = bits_of(fmaf(x[i], factor, dither[i]) + 0x1.8p23f);
            numbers[i] = low & mask;
            sum += low * weights[i];
        }
        checksums[b] = sum >> bits;
    }
}

/* ModuloCode.decode, for rows of so many blocks. The last four are the squares of _AIMS. */
void decode_modulo(const uint8_t *restrict own, const uint8_t *restrict own_checksums, const uint8_t *restrict peer,
                   const uint8_t *restrict peer_checksums, const int16_t *restrict levels,
                   const float *restrict row_weights, const float *restrict checksum_weights, float *restrict out,
                   uint8_t *restrict skipped, uint8_t *restrict alike, int16_t *restrict change, int64_t rows,
                   int64_t blocks, int64_t bits, float of_mean, float of_largest, float of_mean_for_3,
                   float of_largest_for_3) {
    const int spare = 1 << (8 - bits);
    const float unit = 1.0f / (spare * spare);
    int16_t weights[BLOCK], k[TILE][BLOCK];
    int32_t sums[TILE], totals[TILE], peaks[TILE];
    float factors[TILE];
    for (int i = 0; i < BLOCK; i++) weights[i] = checksum_weights[i];
    for (int64_t row = 0; row < rows; row++) {
        const float weight = row_weights[row] / spare;
        const int16_t sign = (weight > 0) - (weight < 0), scale = sign * spare * 256;
        for (int64_t first = row * blocks, end = first + blocks; first < end; first += TILE) {
            const int count = MIN(TILE, end - first);
            for (int t = 0; t < count; t++) {
                const int64_t start = (first + t) * BLOCK;
                int32_t sum = 0, total = 0;
                uint16_t peak = 0;
                for (int i = 0; i < BLOCK; i++) k[t][i] = (int16_t)((peer[start + i] - own[start + i]) * scale) >> 8;
                for (int i = 0; i < BLOCK; i++) {
                    uint16_t square = k[t][i] * k[t][i];
                    sum += k[t][i] * weights[i];
                    total += k[t][i] * k[t][i];
                    peak = MAX(peak, square);
                }
                sums[t] = sum, totals[t] = total, peaks[t] = peak;
            }
            for (int t = 0; t < count; t++) {
                const int64_t b = first + t;
                const uint8_t carried = (peer_checksums[b] - own_checksums[b]) * sign - (sums[t] >> 8);
                const float noisy = totals[t] * (unit / BLOCK), largest = peaks[t] * unit;
                const float mean = noisy * noisy / (noisy + 0.25f);
                const float ratio = MAX(mean * of_mean, largest * of_largest);
                const float ratio_for_3 = MAX(mean * of_mean_for_3, largest * of_largest_for_3);
                const float trust = sqrtf(MIN(ratio_for_3, 1.0f));
                const int32_t wanted = ((bits_of(ratio) >> LEVEL_SHIFT) - (127 * OCTAVE - 1)) >> 1;
                factors[t] = cell_of(levels[b]) * weight * (carried > 1 ? 0 : trust);
                skipped[b] = carried > 1;
                alike[b] = totals[t] == 0;
                change[b] = MIN(MAX(wanted, -OCTAVE / 2), OCTAVE);
            }
            for (int t = 0; t < count; t++)
                for (int i = 0; i < BLOCK; i++) out[(first + t) * BLOCK + i] = k[t][i] * factors[t];
        }
    }
}

/* What decode_modulo has found out about some blocks, and the levels that they had. */
typedef struct {
    const int16_t *levels, *change;
    const uint8_t *skipped, *alike;
} Found;

/* next_levels */
static inline int16_t next_level(Found found, int64_t k, int16_t first) {
    const int16_t level = found.levels[k], size = abs(level), change = found.change[k];
    const int16_t widened = level < 0 ? MAX(size + 2 * OCTAVE, first) : size + OCTAVE;
    const int16_t followed = size + ((found.alike[k] != 0) & (size < first - OCTAVE) ? 0 : change);
    return found.skipped[k] ? -widened : followed;
}

/* known_levels */
static inline int16_t known_level(int16_t level, int16_t first) {
    return abs(level) < LOWEST ? first : MIN(MAX(level, -HIGHEST), HIGHEST);
}

/* ModuloCode.first_levels. `factor` is the first cell over the root mean square. */
void first_levels(const float *own, const float *peer, const float *roots, int16_t *levels, int64_t rows,
                  int64_t tensors, float factor) {
    for (int64_t k = 0; k < rows * tensors; k++) {
        const float cell = fabsf(peer[k] - own[k]) * (1 / roots[k % tensors] * factor);
        const int level = isnan(cell) ? 0 : bits_of(cell) >> LEVEL_SHIFT;
        levels[k] = level < LOWEST ? 0 : MIN(level, HIGHEST);
    }
}

/* ModuloExchange._adapt, where all blocks have travelled. `counts` are the tensors' blocks. */
void adapt_all(int16_t *restrict levels, const uint8_t *restrict skipped, const uint8_t *restrict alike,
               const int16_t *restrict change, const int16_t *restrict first, const uint8_t *restrict met,
               const int64_t *restrict counts, int64_t rows, int64_t tensors) {
    const Found found = {levels, change, skipped, alike};
    for (int64_t row = 0, start = 0; row < rows; row++, first += tensors) {
        for (int64_t tensor = 0; tensor < tensors; start += counts[tensor++]) {
            const int64_t end = met[row] ? start + counts[tensor] : start;
            for (int64_t b = start; b < end; b++)
                levels[b] = known_level(next_level(found, b, first[tensor]), first[tensor]);
        }
    }
}

/* The levels that follow for so many blocks from the k-th on, before known_levels, and after. */
static void next_levels(Found found, int64_t k, int count, const int16_t *restrict first, int16_t *restrict next,
                        int16_t *restrict known) {
    for (int t = 0; t < count; t++) {
        next[t] = next_level(found, k + t, first[t]);
        known[t] = known_level(next[t], first[t]);
    }
}

/* adapt_all, where `sent` of a row's `blocks` have travelled, followed by all `factors` blocks of the factors.
 *
 * old: the levels of those. tallies, new: scratch memory, two numbers for each tensor and one for each block sent.
 */
void adapt_window(int16_t *restrict levels, const uint8_t *restrict skipped, const uint8_t *restrict alike,
                  const int16_t *restrict change, const int16_t *restrict first, const uint8_t *restrict met,
                  const int64_t *restrict counts, const int16_t *restrict old, const int64_t *restrict owners,
                  const int64_t *restrict window, int16_t *restrict factor_levels,
                  const int64_t *restrict factor_owners, int32_t *restrict tallies, int16_t *restrict new,
                  int64_t rows, int64_t tensors, int64_t blocks, int64_t sent, int64_t factors) {
    int32_t tensor_of[TILE];
    int16_t firsts[TILE], next[TILE], grown[TILE], telling[TILE];
    for (int64_t row = 0; row < rows; row++, levels += blocks, factor_levels += factors, first += tensors) {
        if (!met[row]) continue;
        const int64_t at = row * (sent + factors);
        const Found found = {old + at, change + at, skipped + at, alike + at};
        memset(tallies, 0, 2 * tensors * sizeof *tallies);
        for (int64_t k = 0; k < sent; k += TILE) {
            const int count = MIN(TILE, sent - k);
            for (int t = 0; t < count; t++) firsts[t] = first[tensor_of[t] = tensors > 1 ? owners[window[k + t]] : 0];
            next_levels(found, k, count, firsts, next, new + k);
            for (int t = 0; t < count; t++) {
                const int16_t growth = abs(next[t]) - abs(found.levels[k + t]);
                telling[t] = found.skipped[k + t] | !found.alike[k + t];
                grown[t] = MIN(MAX(growth, -2 * OCTAVE), 2 * OCTAVE) * telling[t];
            }
            for (int t = 0; t < count; t++) {
                tallies[2 * tensor_of[t]] += grown[t];
                tallies[2 * tensor_of[t] + 1] += telling[t];
            }
        }
        for (int64_t tensor = 0, b = 0; tensor < tensors; tensor++) {
            const int16_t common = tallies[2 * tensor] / (tallies[2 * tensor + 1] + 2);
            for (const int64_t end = b + counts[tensor]; b < end; b++)
                levels[b] = known_level(levels[b] + common * ((levels[b] > 0) - (levels[b] < 0)), first[tensor]);
        }
        for (int64_t k = 0; k < sent; k++) levels[window[k]] = new[k];
        for (int64_t k = 0; k < factors; k += TILE) {
            const int count = MIN(TILE, factors - k);
            for (int t = 0; t < count; t++) firsts[t] = first[factor_owners[k + t]];
            for (int t = 0; t < count; t++) firsts[t] += (firsts[t] > 0) * FACTORS_ABOVE;
            next_levels(found, sent + k, count, firsts, next, factor_levels + k);
        }
    }
}
