#include "capsc_add_16bit.h"

void capsc_add_row_16bit(const capsc_add *layer, int8_t *arena, int32_t y) {
    const capsc_add l = *layer;
    const capsc_i16 *const a = (const capsc_i16 *)capsc_row(&l.a, arena, y);
    const capsc_i16 *const b = (const capsc_i16 *)capsc_row(&l.b, arena, y);
    int8_t *const output = capsc_row(&l.output, arena, y);
    for (int32_t n = 0; n < l.a.row_bytes / 2; n++) {
        /* Only the whole sum is known to fit 32 bits, so its parts may wrap. */
        const uint32_t sum = (uint32_t)a[n] * (uint32_t)l.a_weight +
                             (uint32_t)b[n] * (uint32_t)l.b_weight + (uint32_t)l.bias;
        capsc_store(output, n, l.requantization.bytes,
                    capsc_requantize_sum((int32_t)sum, l.multiplier, &l.requantization));
    }
}
