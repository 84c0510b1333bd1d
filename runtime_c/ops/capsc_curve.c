#include "capsc_curve.h"

static int32_t round_shift(int32_t x, int32_t bits) {
    return (x + ((1 << bits) >> 1)) >> bits;
}

/* The position of the highest set bit, in a number from 1 to 2^16 - 1. */
CAPSC_INLINE int32_t top_bit(uint32_t x) {
    int32_t bit = 0;
    for (int32_t half = 8; half; half >>= 1) {
        bit += x >> (bit + half) ? half : 0;
    }
    return bit;
}

void capsc_curve_part(const capsc_curve *layer, int8_t *arena, int32_t y, capsc_range part) {
    const capsc_i16 *const input = (const capsc_i16 *)capsc_row(&layer->input, arena, y);
    int8_t *const output = capsc_row(&layer->output, arena, y);
    const int16_t *const table = layer->table;
    const int32_t precision = layer->precision, origin = layer->origin, last = layer->last;
    const int32_t bytes = layer->output_bytes, shift = layer->shift;
    for (int32_t n = part.first; n < part.end; n++) {
        const int32_t sign = input[n] < 0 ? -1 : 1, size = input[n] * sign;
        const int32_t e = top_bit((uint32_t)size >> precision | 1);
        const int32_t entry = origin + sign * ((e << precision) + (size >> e));
        int32_t value = table[capsc_clamp(entry, 0, last)];
        if ((uint32_t)(entry + (sign >> 1)) < (uint32_t)last) { /* both knots are in the table */
            value += round_shift((table[entry + sign] - value) * (size & ((1 << e) - 1)), e);
        }
        value = round_shift(value, shift);
        capsc_store(output, n, bytes, bytes == 1 ? capsc_clamp(value, INT8_MIN, INT8_MAX) : value);
    }
}
