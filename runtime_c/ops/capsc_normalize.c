#include "capsc_normalize.h"

#define FIXED_LIMIT 0x3fffffff
#define INFINITY_BITS 0x7f800000u
#define HIDDEN_BIT 0x00800000u

/* magnitude * 2^exponent, rounded down and saturated. */
CAPSC_INLINE int32_t scaled(uint32_t magnitude, int32_t exponent) {
    if (exponent <= 0) {
        return exponent > -32 ? (int32_t)(magnitude >> -exponent) : 0;
    }
    exponent = exponent < 30 ? exponent : 30;
    return magnitude > (uint32_t)FIXED_LIMIT >> exponent ? FIXED_LIMIT
                                                         : (int32_t)(magnitude << exponent);
}

CAPSC_INLINE int32_t fixed_from_float(int32_t bits, int32_t exponent) {
    const uint32_t size = (uint32_t)bits & 0x7fffffffu, fraction = size & (HIDDEN_BIT - 1);
    const int32_t biased = (int32_t)(size >> 23);
    int32_t magnitude = size == INFINITY_BITS ? FIXED_LIMIT : 0;
    if (size < INFINITY_BITS) {
        /* The significand's last bit is worth 2^(biased - 150), and a subnormal's 2^-149. */
        magnitude = scaled(biased ? fraction | HIDDEN_BIT : fraction,
                           (biased ? biased : 1) - 150 + exponent);
    }
    return bits < 0 ? -magnitude : magnitude;
}

CAPSC_INLINE int32_t load_fixed(const int8_t *input, int32_t n, int32_t type, int32_t exponent) {
    if (type == CAPSC_FLOAT32) {
        return fixed_from_float(((const capsc_i32 *)input)[n], exponent);
    }
    const int32_t x =
        type == CAPSC_UINT8 ? (uint8_t)input[n] : capsc_load(input, n, type == CAPSC_INT16 ? 2 : 1);
    const int32_t magnitude = scaled((uint32_t)(x < 0 ? -x : x), exponent);
    return x < 0 ? -magnitude : magnitude;
}

void capsc_normalize_part(const capsc_normalize *layer, int8_t *arena, int32_t y,
                          capsc_range part) {
    const capsc_normalize l = *layer;
    const int8_t *const input = capsc_row(&l.input, arena, y);
    int8_t *const output = capsc_row(&l.output, arena, y);
    const int32_t high = l.output_bytes == 1 ? INT8_MAX : INT16_MAX, low = -high - 1;
    capsc_channel_cursor cursor = capsc_channel_at(&l.channels, y, part.first);
    for (int32_t n = part.first; n < part.end; n++) {
        const int32_t *const row = l.parameters + 4 * capsc_channel_next(&l.channels, &cursor);
        const int32_t exponent = row[0], centre = row[1], multiplier = row[2], level = row[3];
        const int32_t offset = load_fixed(input, n, l.input_type, exponent) - centre;
        const int64_t result = ((capsc_product(offset, multiplier) + (1 << 23)) >> 24) + level;
        capsc_store(output, n, l.output_bytes,
                    result < low    ? low
                    : result > high ? high
                                    : (int32_t)result);
    }
}
