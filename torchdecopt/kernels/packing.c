/* The loops of network/compression/packing.py, which explains them, for 1 to 7 bits.
 *
 * A row of codes is eight runs of `length`, and a row of data is `bits` such runs.
 */

#include "common.h"

/* With a constant for `bits`, every shift is a constant too. */
#define WITH_CONSTANT_BITS(function, from, to, length) \
    switch (bits) { \
        case 1: function(from, to, length, 1); break; \
        case 2: function(from, to, length, 2); break; \
        case 3: function(from, to, length, 3); break; \
        case 4: function(from, to, length, 4); break; \
        case 5: function(from, to, length, 5); break; \
        case 6: function(from, to, length, 6); break; \
        case 7: function(from, to, length, 7); break; \
    }
#define INLINED static inline __attribute__((always_inline))

INLINED void pack_row(const uint8_t *restrict codes, uint8_t *restrict data, int64_t length, int bits) {
#pragma GCC unroll 8
    for (int byte = 0; byte < bits; byte++) {
        for (int64_t i = 0; i < length; i++) {
            uint8_t packed = 0;
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++) {
                const int shift = k * bits - 8 * byte;
                if (0 <= shift && shift < 8) packed |= codes[k * length + i] << shift;
                if (-bits < shift && shift < 0) packed |= codes[k * length + i] >> -shift;
            }
            data[byte * length + i] = packed;
        }
    }
}

INLINED void unpack_row(const uint8_t *restrict data, uint8_t *restrict codes, int64_t length, int bits) {
#pragma GCC unroll 8
    for (int k = 0; k < 8; k++) {
        const int byte = k * bits / 8, shift = k * bits % 8;
        for (int64_t i = 0; i < length; i++) {
            uint8_t code = data[byte * length + i] >> shift;
            if (shift + bits > 8) code |= data[(byte + 1) * length + i] << (8 - shift);
            codes[k * length + i] = code & ((1 << bits) - 1);
        }
    }
}

void pack(const uint8_t *codes, uint8_t *data, int64_t rows, int64_t length, int64_t bits) {
    for (int64_t row = 0; row < rows; row++, codes += 8 * length, data += bits * length)
        WITH_CONSTANT_BITS(pack_row, codes, data, length)
}

/* The rows of `data` start `stride` bytes apart. */
void unpack(const uint8_t *data, uint8_t *codes, int64_t rows, int64_t stride, int64_t length, int64_t bits) {
    for (int64_t row = 0; row < rows; row++, codes += 8 * length, data += stride)
        WITH_CONSTANT_BITS(unpack_row, data, codes, length)
}
