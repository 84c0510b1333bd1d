#include "capsc_to_float.h"

/* The bits of the float fixed * 2^exponent. */
CAPSC_INLINE int32_t float_bits(int32_t fixed, int32_t exponent) {
    uint32_t magnitude = (uint32_t)(fixed < 0 ? -fixed : fixed);
    if (magnitude == 0) {
        return 0;
    }
    /* Bring the top bit to bit 30, which leaves bit 31 for the rounding to carry into. */
    for (int32_t step = 16; step > 0; step >>= 1) {
        if (magnitude >> (31 - step) == 0) {
            magnitude <<= step;
            exponent -= step;
        }
    }
    /* The significand's hidden bit adds 1 to the exponent field, whose bias is 127. */
    const uint32_t size = ((uint32_t)(exponent + 30 + 126) << 23) + ((magnitude + 64) >> 7);
    return (int32_t)size | (fixed < 0 ? INT32_MIN : 0);
}

void capsc_to_float_part(const capsc_to_float *layer, int8_t *arena, int32_t y, capsc_range part) {
    const capsc_to_float l = *layer;
    const int8_t *const input = capsc_row(&l.input, arena, y);
    capsc_i32 *const output = (capsc_i32 *)capsc_row(&l.output, arena, y);
    /* Scaled by this, a value needs the product's upper word alone. */
    const int32_t headroom = 1 << (30 - 8 * l.input_bytes);
    capsc_channel_cursor cursor = capsc_channel_at(&l.channels, y, part.first);
    for (int32_t n = part.first; n < part.end; n++) {
        const int32_t *const row = l.parameters + 3 * capsc_channel_next(&l.channels, &cursor);
        const int32_t exponent = row[0], multiplier = row[1], offset = row[2];
        const int32_t x = (capsc_load(input, n, l.input_bytes) - l.input_zero_point) * headroom;
        const int32_t fixed = capsc_high_product(x, multiplier) + offset;
        output[n] = float_bits(fixed, exponent);
    }
}
