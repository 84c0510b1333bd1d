#include "capsc_conv_portable.h"

void capsc_conv_pack(void *im2col, const int8_t *pixels, int32_t count, int32_t step,
                     const capsc_conv *layer) {
    const int32_t channels = layer->group_input_bytes, pitch = layer->column_bytes;
    for (int32_t x = 0; x < count; x++) {
        int8_t *restrict cell = (int8_t *)im2col + x * pitch;
        const int8_t *restrict pixel = pixels + x * step;
        for (int32_t c = 0; c < channels; c++) {
            cell[c] = pixel[c];
        }
    }
}

/* Adds the products of two windows with two filters to `sums`: four products for four loads. */
static void multiply_tile(int32_t sums[4], const int8_t *x0, const int8_t *x1, const int8_t *w0,
                          const int8_t *w1, int32_t depth) {
    int32_t s0 = sums[0], s1 = sums[1], s2 = sums[2], s3 = sums[3];
    for (int32_t k = 0; k < depth; k++) {
        s0 += x0[k] * w0[k];
        s1 += x0[k] * w1[k];
        s2 += x1[k] * w0[k];
        s3 += x1[k] * w1[k];
    }
    sums[0] = s0, sums[1] = s1, sums[2] = s2, sums[3] = s3;
}

/* The same for one window, which is all that a dense layer has. */
static void multiply_half_tile(int32_t sums[2], const int8_t *x, const int8_t *w0, const int8_t *w1,
                               int32_t depth) {
    int32_t s0 = sums[0], s1 = sums[1];
    for (int32_t k = 0; k < depth; k++) {
        s0 += x[k] * w0[k];
        s1 += x[k] * w1[k];
    }
    sums[0] = s0, sums[1] = s1;
}

void capsc_conv_multiply(const void *weights, const void *im2col, void *output, int32_t count,
                         const capsc_conv *layer) {
    const capsc_requantization requantization = layer->requantization;
    const int32_t outputs = layer->group_outputs;
    const int32_t depth = layer->window_width * layer->column_bytes;
    const int32_t window_step = layer->advance * layer->column_bytes;
    const int32_t output_step = layer->phases * layer->output_pixel_bytes;
    const int32_t *const bias = weights, *const multiplier = bias + outputs;
    const int8_t *const filters = (const int8_t *)(multiplier + outputs);
    for (int32_t first = 0; first < outputs; first += 2) {
        const int32_t second = first + 1 < outputs ? first + 1 : first;
        const int8_t *const w0 = filters + first * depth, *const w1 = filters + second * depth;
        for (int32_t x = 0; x < count; x += 2) {
            const int8_t *const window = (const int8_t *)im2col + x * window_step;
            const int32_t pixels = x + 1 < count ? 2 : 1;
            int32_t sums[4] = {bias[first], bias[second], bias[first], bias[second]};
            if (pixels == 2) {
                multiply_tile(sums, window, window + window_step, w0, w1, depth);
            } else {
                multiply_half_tile(sums, window, w0, w1, depth);
            }
            for (int32_t p = 0; p < pixels; p++) {
                int8_t *const pixel = (int8_t *)output + (x + p) * output_step;
                capsc_store(pixel, first, requantization.bytes,
                            capsc_requantize_sum(sums[2 * p], multiplier[first], &requantization));
                capsc_store(
                    pixel, second, requantization.bytes,
                    capsc_requantize_sum(sums[2 * p + 1], multiplier[second], &requantization));
            }
        }
    }
}

void capsc_conv_multiply_depthwise(const void *weights, const void *im2col, void *output,
                                   int32_t count, const capsc_conv *layer) {
    const capsc_requantization requantization = layer->requantization;
    const int32_t channels = layer->group_outputs;
    const int32_t depth = layer->window_width * layer->column_bytes;
    const int32_t *const bias = weights, *const multiplier = bias + channels;
    const int8_t *const filters = (const int8_t *)(multiplier + channels);
    for (int32_t x = 0; x < count; x++) {
        const int8_t *const window =
            (const int8_t *)im2col + x * layer->advance * layer->column_bytes;
        int8_t *const pixel = (int8_t *)output + x * layer->phases * layer->output_pixel_bytes;
        for (int32_t c = 0; c < channels; c++) {
            int32_t sum = bias[c];
            for (int32_t k = c; k < depth; k += channels) {
                sum += window[k] * filters[k];
            }
            capsc_store(pixel, c, requantization.bytes,
                        capsc_requantize_sum(sum, multiplier[c], &requantization));
        }
    }
}
