#include "capsc_pointwise_block.h"

void capsc_pointwise_block_row(const capsc_pointwise_block *layer, int8_t *arena, int32_t y) {
    if (y % layer->block_rows) {
        return;
    }
    const int32_t rows = capsc_clamp(layer->height - y, 1, layer->block_rows);
    int8_t *const scratch = arena + layer->scratch;
    const int8_t *input = scratch;
    if (layer->widen) {
        for (int32_t row = 0; row < rows; row++) {
            layer->widen(scratch + 2 * row * layer->input.row_bytes,
                         capsc_row(&layer->input, arena, y + row));
        }
    } else {
        input = capsc_row(&layer->input, arena, y);
    }
    layer->multiply(layer->weights, input, capsc_row(&layer->output, arena, y), rows * layer->width,
                    scratch);
}
