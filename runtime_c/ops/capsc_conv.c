#include "capsc_conv.h"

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
                capsc_conv_fill(layer, arena, 0, y, x * layer->stride_x - layer->left, columns,
                                group * layer->group_input_bytes);
                layer->multiply((const int8_t *)layer->weights + group * layer->group_weight_bytes,
                                arena + layer->scratch,
                                output + x * layer->output_pixel_bytes + channel, count, layer);
            }
        }
    }
}
