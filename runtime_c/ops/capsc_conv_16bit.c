#include "capsc_conv_16bit.h"

/* This many products of an int16 and an int8, each at most 2^22 in size, add up within 32 bits. */
enum { SEGMENT = 511 };

void capsc_conv_pack_16bit(void *im2col, const int8_t *pixels, int32_t count, int32_t step,
                           const capsc_conv *layer) {
    const int32_t channels = layer->group_input_bytes / 2, pitch = layer->column_bytes;
    for (int32_t x = 0; x < count; x++) {
        capsc_i16 *restrict cell = (capsc_i16 *)((int8_t *)im2col + x * pitch);
        const capsc_i16 *restrict pixel = (const capsc_i16 *)(pixels + x * step);
        for (int32_t c = 0; c < channels; c++) {
            cell[c] = pixel[c];
        }
    }
}

/* The sum of x[k] * w[k], modulo 2^32, for k = first, first + step, ... below `end`. */
CAPSC_INLINE uint32_t dot(const capsc_i16 *x, const int8_t *w, int32_t weight_bytes, int32_t first,
                          int32_t step, int32_t end) {
    uint32_t sum = 0;
    for (int32_t k = first; k < end; k += step) {
        sum += (uint32_t)(x[k] * capsc_load(w, k, weight_bytes));
    }
    return sum;
}

/* The same sum, exactly. */
CAPSC_INLINE int64_t long_dot(const capsc_i16 *x, const int8_t *w, int32_t weight_bytes,
                              int32_t first, int32_t step, int32_t end) {
    int64_t sum = 0;
    for (int32_t k = first; k < end; k += weight_bytes == 1 ? SEGMENT * step : step) {
        if (weight_bytes == 1) {
            const int32_t stop = end - k < SEGMENT * step ? end : k + SEGMENT * step;
            sum += (int32_t)dot(x, w, 1, k, step, stop);
        } else {
            sum += x[k] * capsc_load(w, k, 2);
        }
    }
    return sum;
}

/* Every kernel of this file. The last three arguments are constants in each. */
CAPSC_INLINE void multiply(const void *weights, const void *im2col, void *output, int32_t count,
                           const capsc_conv *layer, int32_t weight_bytes, int is_long,
                           int is_depthwise) {
    const capsc_requantization requantization = layer->requantization;
    const int32_t outputs = layer->group_outputs, drop = *(const int32_t *)weights;
    const int32_t depth = layer->window_width * layer->column_bytes / 2;
    const int32_t window_step = layer->advance * layer->column_bytes / 2;
    const int32_t output_step = layer->phases * layer->output_pixel_bytes;
    const int32_t *const bias = (const int32_t *)weights + 1, *const multiplier = bias + outputs;
    const int8_t *const filters = (const int8_t *)(multiplier + outputs);
    for (int32_t c = 0; c < outputs; c++) {
        const int8_t *const w = filters + (is_depthwise ? 0 : c * depth * weight_bytes);
        const int32_t first = is_depthwise ? c : 0, step = is_depthwise ? outputs : 1;
        for (int32_t pixel = 0; pixel < count; pixel++) {
            const capsc_i16 *const x = (const capsc_i16 *)im2col + pixel * window_step;
            const uint32_t products =
                is_long ? (uint32_t)(long_dot(x, w, weight_bytes, first, step, depth) >> drop)
                        : dot(x, w, weight_bytes, first, step, depth);
            const int32_t sum = (int32_t)(products + (uint32_t)bias[c]);
            capsc_store((int8_t *)output + pixel * output_step, c, requantization.bytes,
                        capsc_requantize_sum(sum, multiplier[c], &requantization));
        }
    }
}

#define CAPSC_KERNEL(name, weight_bytes, is_long, is_depthwise)                                    \
    void name(const void *weights, const void *im2col, void *output, int32_t count,                \
              const capsc_conv *layer) {                                                           \
        multiply(weights, im2col, output, count, layer, weight_bytes, is_long, is_depthwise);      \
    }

CAPSC_KERNEL(capsc_conv_multiply_16x8, 1, 0, 0)
CAPSC_KERNEL(capsc_conv_multiply_16x8_long, 1, 1, 0)
CAPSC_KERNEL(capsc_conv_multiply_16x16, 2, 0, 0)
CAPSC_KERNEL(capsc_conv_multiply_16x16_long, 2, 1, 0)
CAPSC_KERNEL(capsc_conv_depthwise_16x8, 1, 0, 1)
CAPSC_KERNEL(capsc_conv_depthwise_16x8_long, 1, 1, 1)
CAPSC_KERNEL(capsc_conv_depthwise_16x16, 2, 0, 1)
CAPSC_KERNEL(capsc_conv_depthwise_16x16_long, 2, 1, 1)
