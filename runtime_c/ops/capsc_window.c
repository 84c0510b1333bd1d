#include "capsc_window.h"

static const int8_t *padding_row(const capsc_window *layer, int8_t *arena) {
    capsc_i32 *const words = (capsc_i32 *)(arena + layer->scratch);
    const int32_t padding = (int32_t)layer->padding;
    for (int32_t n = (layer->input.row_bytes + 3) / 4; n-- > 0;) {
        words[n] = padding;
    }
    return arena + layer->scratch;
}

void capsc_window_row(const capsc_window *layer, int8_t *arena, int32_t y) {
    const int8_t *rows[CAPSC_WINDOW_MOST_ROWS + 1], *padding = NULL;
    int32_t row = y * layer->stride - layer->top;
    for (int32_t r = 0; r < layer->window_height; r++, row += layer->dilation) {
        if (row >= 0 && row < layer->height) {
            rows[r] = capsc_row(&layer->input, arena, row);
        } else {
            rows[r] = padding = padding ? padding : padding_row(layer, arena);
        }
    }
    rows[layer->window_height] = arena + layer->scratch;
    layer->multiply(layer->weights, rows, capsc_row(&layer->output, arena, y));
}
