#include "capsc_conv_4bit.h"

void capsc_conv_multiply_4bit(const void *weights, const void *im2col, void *output, int32_t count,
                              const capsc_conv *layer) {
    const capsc_requantization requantization = layer->requantization;
    const int32_t outputs = layer->group_outputs;
    const int32_t depth = layer->window_width * layer->column_bytes;
    const int32_t *const bias = weights, *const multiplier = bias + outputs;
    const int8_t *w = (const int8_t *)(multiplier + outputs);
    for (int32_t first = 0; first < outputs; first += 2, w += depth) {
        for (int32_t x = 0; x < count; x++) {
            const int8_t *const window =
                (const int8_t *)im2col + x * layer->advance * layer->column_bytes;
            int8_t *const pixel = (int8_t *)output + x * layer->phases * layer->output_pixel_bytes;
            int32_t low = 0, high = 0;
            for (int32_t k = 0; k < depth; k++) {
                low += window[k] * capsc_low_nibble(w[k]);
                high += window[k] * (w[k] >> 4);
            }
            for (int32_t c = first; c < first + 2 && c < outputs; c++) {
                const int32_t sum = bias[c] + (c == first ? low : high);
                capsc_store(pixel, c, requantization.bytes,
                            capsc_requantize_sum(sum, multiplier[c], &requantization));
            }
        }
    }
}
