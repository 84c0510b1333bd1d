#include "capsc_conv_block.h"

void capsc_conv_block_row(const capsc_conv_block *layer, int8_t *arena, int32_t y) {
    if (y % layer->block_rows) {
        return;
    }
    const capsc_conv *const conv = &layer->conv;
    const int32_t rows = capsc_clamp(layer->output_height - y, 1, layer->block_rows);
    const int32_t columns = (conv->output_width - 1) * conv->advance + conv->window_width;
    for (int32_t row = 0; row < rows; row++) {
        capsc_conv_fill(conv, arena, row * layer->strip_bytes, y + row, -conv->left, columns, 0);
    }
    conv->multiply(conv->weights, arena + conv->scratch, capsc_row(&conv->output, arena, y),
                   rows * conv->output_width, conv);
}
