/* Convolution, one output row at a time.
 *
 * The input under the row is first staged as a strip, [column][window row][channel], with the
 * padding filled in. Each pixel's window is then one run of the strip, and the rest is a matrix
 * product. A target brings its own `stage` and `multiply`; this walk is the same for all. */
#ifndef CAPSC_CONV_H
#define CAPSC_CONV_H

#include "capsc_base.h"

typedef struct capsc_conv capsc_conv;

/* Puts one group's channels of `count` > 0 pixels, `step` bytes apart, into successive columns. */
typedef void capsc_conv_stage_fn(void *strip, const int8_t *pixels, int32_t count, int32_t step,
                                 const capsc_conv *layer);

/* Computes one group's channels of `count` > 0 output pixels. */
typedef void capsc_conv_multiply_fn(const void *weights, const void *strip, void *output,
                                    int32_t count, const capsc_conv *layer);

struct capsc_conv {
    capsc_buffer input, output;
    int32_t scratch; /* offset of the strip in the arena */
    capsc_conv_stage_fn *stage;
    capsc_conv_multiply_fn *multiply;
    const void *weights;   /* with biases and multipliers, in the order that `multiply` reads */
    const int8_t *padding; /* one pixel of zero points; NULL if none is needed */
    int32_t height, width, pixel_bytes; /* of the input */
    int32_t window_height, window_width;
    int32_t stride_y, dilation_y, top;
    int32_t stride_x, dilation_x, left;
    int32_t output_width, output_pixel_bytes;
    /* Output pixels that are `phases` apart share columns; each starts `advance` columns on. */
    int32_t phases, advance;
    int32_t chunk;                    /* output pixels to a strip */
    int32_t cell_bytes, column_bytes; /* of one staged pixel, and of a column with its padding */
    int32_t groups, group_inputs, group_outputs, group_weight_bytes;
    capsc_requantization requantization;
};

void capsc_conv_row(const capsc_conv *layer, int8_t *arena, int32_t y);

#endif
