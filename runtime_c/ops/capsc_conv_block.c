#include "capsc_conv_block.h"

#include <stddef.h>

static void fill_strips(const capsc_conv_block *layer, int8_t *arena, int32_t y, int32_t rows) {
    /* The descriptor is in flash, and each call of `pack` would have it read again. */
    capsc_conv_block_pack_fn *const pack = layer->pack;
    const capsc_buffer input = layer->input;
    const int32_t stride = layer->stride_y, strip_bytes = layer->strip_bytes;
    const uint32_t height = (uint32_t)layer->height;
    for (int32_t tap = 0; tap < layer->window_height; tap++) {
        int8_t *cell = arena + layer->scratch + tap * layer->cell_bytes;
        int32_t row = y * stride - layer->top + tap * layer->dilation_y;
        for (int32_t left = rows; left > 0; left--, row += stride, cell += strip_bytes) {
            pack(cell, (uint32_t)row < height ? capsc_row(&input, arena, row) : NULL);
        }
    }
}

void capsc_conv_block_row(const capsc_conv_block *layer, int8_t *arena, int32_t y) {
    if (y % layer->block_rows) {
        return;
    }
    const int32_t rows = capsc_clamp(layer->output_height - y, 1, layer->block_rows);
    int8_t *const scratch = arena + layer->scratch;
    if (layer->pack) {
        fill_strips(layer, arena, y, rows);
    }
    layer->multiply(layer->weights, layer->pack ? scratch : capsc_row(&layer->input, arena, y),
                    capsc_row(&layer->output, arena, y), rows * layer->output_width, scratch);
}
