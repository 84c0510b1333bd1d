#include "capsc_argmax.h"

void capsc_argmax_row(const capsc_argmax *layer, int8_t *arena, int32_t y) {
    const int8_t *const input = capsc_row(&layer->input, arena, y);
    int8_t *const output = capsc_row(&layer->output, arena, y);
    for (int32_t run = 0; run < layer->output.row_bytes; run++) {
        int32_t best = INT32_MIN, found = 0;
        for (int32_t n = 0; n < layer->size; n++) {
            const int32_t x =
                layer->sign * capsc_load(input, run * layer->size + n, layer->input_bytes);
            if (x + layer->last > best) {
                best = x;
                found = n;
            }
        }
        output[run] = (int8_t)(found + layer->zero_point);
    }
}
