#include "capsc_conv.h"

/* Packs `columns` columns of the im2col buffer for output row y. The first is input column x. */
static void fill_buffer(const capsc_conv *layer, int8_t *arena, int32_t y, int32_t x,
                        int32_t columns, int32_t channel) {
    const int32_t step = layer->dilation_x;
    int32_t before = 0, inside = columns;
    if (x < 0) {
        before = capsc_clamp((step - 1 - x) / step, 0, columns);
        inside -= before;
        x += before * step;
    }
    if (x + (inside - 1) * step >= layer->width) {
        inside = capsc_clamp((layer->width - x + step - 1) / step, 0, inside);
    }
    const int32_t after = columns - before - inside;

    int8_t *cell = arena + layer->scratch;
    int32_t row = y * layer->stride_y - layer->top;
    for (int32_t r = layer->window_height; r > 0; r--) {
        if (row < 0 || row >= layer->height || inside == 0) {
            layer->pack(cell, layer->padding, columns, 0, layer);
        } else {
            const int8_t *pixels = capsc_row(&layer->input, arena, row);
            layer->pack(cell + before * layer->column_bytes,
                        pixels + x * layer->pixel_bytes + channel, inside,
                        step * layer->pixel_bytes, layer);
            if (before) {
                layer->pack(cell, layer->padding, before, 0, layer);
            }
            if (after) {
                layer->pack(cell + (columns - after) * layer->column_bytes, layer->padding, after,
                            0, layer);
            }
        }
        cell += layer->cell_bytes;
        row += layer->dilation_y;
    }
}

void capsc_conv_row(const capsc_conv *layer, int8_t *arena, int32_t y) {
    int8_t *const output = capsc_row(&layer->output, arena, y);
    const int32_t phases = layer->phases;
    for (int32_t phase = 0; phase < phases; phase++) {
        for (int32_t x = phase; x < layer->output_width; x += layer->chunk * phases) {
            const int32_t remaining = (layer->output_width - x + phases - 1) / phases;
            const int32_t count = remaining < layer->chunk ? remaining : layer->chunk;
            const int32_t columns = (count - 1) * layer->advance + layer->window_width;
            for (int32_t group = 0; group < layer->groups; group++) {
                const int32_t channel = group * layer->group_outputs * layer->requantization.bytes;
                fill_buffer(layer, arena, y, x * layer->stride_x - layer->left, columns,
                            group * layer->group_input_bytes);
                layer->multiply((const int8_t *)layer->weights + group * layer->group_weight_bytes,
                                arena + layer->scratch,
                                output + x * layer->output_pixel_bytes + channel, count, layer);
            }
        }
    }
}
