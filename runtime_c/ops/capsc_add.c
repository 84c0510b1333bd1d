#include "capsc_add.h"

void capsc_add_row(const capsc_add *layer, int8_t *arena, int32_t y) {
    const capsc_add l = *layer;
    const int8_t *const a = capsc_row(&l.a, arena, y);
    const int8_t *const b = capsc_row(&l.b, arena, y);
    int8_t *const output = capsc_row(&l.output, arena, y);
    for (int32_t n = 0; n < l.a.row_bytes; n++) {
        const int32_t sum = a[n] * l.a_weight + b[n] * l.b_weight + l.bias;
        capsc_store(output, n, l.requantization.bytes,
                    capsc_requantize_sum(sum, l.multiplier, &l.requantization));
    }
}
