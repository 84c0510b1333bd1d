/* A 1x1 convolution or a dense layer that reads its input where it lies, with no scratch. */
#ifndef CAPSC_POINTWISE_H
#define CAPSC_POINTWISE_H

#include "capsc_base.h"

/* Computes all channels of `count` > 0 pixels. */
typedef void capsc_pointwise_fn(const void *weights, const void *input, void *output,
                                int32_t count);

typedef struct {
    capsc_buffer input;  /* int8 or int16 */
    capsc_buffer output; /* int8 or int16 */
    capsc_pointwise_fn *multiply;
    const void *weights; /* with biases and multipliers, in the order that `multiply` reads */
    int32_t width;       /* pixels in a row */
} capsc_pointwise;

void capsc_pointwise_row(const capsc_pointwise *layer, int8_t *arena, int32_t y);

#endif
