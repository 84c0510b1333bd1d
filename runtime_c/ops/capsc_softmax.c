#include "capsc_softmax.h"

#define FARTHEST ((uint32_t)1 << 29)
enum { KEPT = 32 }; /* powers that the second pass need not compute again */

/* A difference of inputs, in 2^-16 powers of two. */
CAPSC_INLINE int32_t distance(uint32_t steps, uint32_t slope, int32_t shift) {
    if ((uint32_t)(shift - 16) < 32) { /* the usual case, which needs no 64-bit shift */
        const uint32_t t =
            (uint32_t)(capsc_unsigned_product(steps << 16, slope) >> 32) >> (shift - 16);
        return (int32_t)(t < FARTHEST ? t : FARTHEST);
    }
    const uint64_t t = capsc_unsigned_product(steps, slope) >> shift;
    return (int32_t)(t < FARTHEST ? t : FARTHEST);
}

/* 2^15 * 2^-t, by a cubic in the fraction of t. */
CAPSC_INLINE uint32_t power_of_half(int32_t t) {
    const uint32_t f = (uint32_t)t & 0xFFFF, whole = (uint32_t)t >> 16;
    if (whole > 16) {
        return 0;
    }
    const uint32_t cubic = 32768 - ((22654 - ((7564 - (1294 * f >> 16)) * f >> 16)) * f >> 16);
    return ((2 * cubic >> whole) + 1) >> 1;
}

/* 2^16 * log2(m / 2^15) for 2^15 <= m < 2^16. Each squaring gives one bit. */
static int32_t log2_fraction(uint32_t m) {
    int32_t result = 0;
    for (int32_t bit = 0; bit < 16; bit++) {
        m = m * m >> 15;
        result = 2 * result + (int32_t)(m >> 16);
        m >>= m >> 16;
    }
    return result;
}

static void normalize(const capsc_softmax *layer, const int8_t *input, int8_t *output) {
    const int32_t bytes = layer->input_bytes;
    const int32_t size = layer->size, shift = layer->slope_shift, multiplier = layer->multiplier;
    const uint32_t slope = (uint32_t)layer->slope;
    const capsc_requantization requantization = layer->requantization;
    int32_t largest = INT16_MIN, excess = 0;
    uint32_t total = 0;
    uint16_t kept[KEPT];
    for (int32_t n = 0; n < size; n++) {
        const int32_t x = capsc_load(input, n, bytes);
        largest = x > largest ? x : largest;
    }
    for (int32_t n = size; n-- > 0;) {
        const uint32_t steps = (uint32_t)(largest - capsc_load(input, n, bytes));
        total += kept[n & (KEPT - 1)] = (uint16_t)power_of_half(distance(steps, slope, shift));
    }
    for (; total >> 16; total >>= 1) {
        excess++;
    }
    const int32_t log = layer->log, log_total = log ? (excess << 16) + log2_fraction(total) : 0;
    const int32_t reused = log ? 0 : size < KEPT ? size : KEPT;
    const uint32_t inverse = 0x80000000u / total;
    for (int32_t n = 0; n < reused; n++) {
        const int32_t share = (int32_t)(kept[n] * inverse >> (excess + 7));
        capsc_store(output, n, requantization.bytes,
                    capsc_requantize_saturating(share, multiplier, &requantization));
    }
    for (int32_t n = reused; n < size; n++) {
        const int32_t t = distance((uint32_t)(largest - capsc_load(input, n, bytes)), slope, shift);
        const int32_t result =
            log ? -t - log_total : (int32_t)(power_of_half(t) * inverse >> (excess + 7));
        capsc_store(output, n, requantization.bytes,
                    capsc_requantize_saturating(result, multiplier, &requantization));
    }
}

void capsc_softmax_row(const capsc_softmax *layer, int8_t *arena, int32_t y) {
    const int8_t *input = capsc_row(&layer->input, arena, y);
    const int8_t *const end = input + layer->input.row_bytes;
    int8_t *output = capsc_row(&layer->output, arena, y);
    for (; input < end; input += layer->size * layer->input_bytes) {
        normalize(layer, input, output);
        output += layer->size * layer->requantization.bytes;
    }
}
