#include "capsc_requantize.h"

void capsc_requantize_part(const capsc_requantize *layer, int8_t *arena, int32_t y,
                           capsc_range part) {
    const capsc_requantize l = *layer;
    const int8_t *const input = capsc_row(&l.input, arena, y);
    int8_t *const output = capsc_row(&l.output, arena, y);
    for (int32_t n = part.first; n < part.end; n++) {
        const int32_t x = capsc_load(input, n, l.input_bytes) - l.input_zero_point;
        capsc_store(output, n, l.requantization.bytes,
                    capsc_requantize_sum(x, l.multiplier, &l.requantization));
    }
}
