/* Convolution, one output row at a time.
 *
 * The input under a chunk of output pixels is first packed into an im2col buffer, as
 * [column][window row][channel], with the padding filled in. Each pixel's window is then one
 * contiguous run of the buffer, and the rest is a matrix product. A target brings its own `pack`
 * and `multiply`, which agree on the buffer's element type; this driver is the same for all. */
#ifndef CAPSC_CONV_H
#define CAPSC_CONV_H

#include "capsc_base.h"

typedef struct capsc_conv capsc_conv;

/* Puts one group's channels of `count` > 0 pixels, `step` bytes apart, into successive columns. */
typedef void capsc_conv_pack_fn(void *im2col, const int8_t *pixels, int32_t count, int32_t step,
                                const capsc_conv *layer);

/* Computes one group's channels of `count` > 0 output pixels, which lie `phases` pixels apart.
 * `weights` are that group's, and `output` is its first channel in the first pixel. */
typedef void capsc_conv_multiply_fn(const void *weights, const void *im2col, void *output,
                                    int32_t count, const capsc_conv *layer);

struct capsc_conv {
    capsc_buffer input;  /* int8 or int16 */
    capsc_buffer output; /* int8 or int16 */
    int32_t scratch;     /* offset of the im2col buffer in the arena */
    capsc_conv_pack_fn *pack;
    capsc_conv_multiply_fn *multiply;
    const void *weights;   /* with biases and multipliers, in the order that `multiply` reads */
    const void *padding;   /* one group's channels of input zero points; NULL with no padding */
    int32_t height, width; /* of the input, in pixels */
    int32_t pixel_bytes;   /* in an input pixel, with all its groups */
    int32_t window_height, window_width; /* in taps */
    int32_t stride_y, dilation_y;        /* in input rows */
    int32_t top;                         /* rows of padding; if negative, rows to skip */
    int32_t stride_x;                    /* in input columns */
    int32_t dilation_x;                  /* input columns between columns of the buffer */
    int32_t left;                        /* columns of padding; if negative, columns to skip */
    int32_t output_width;                /* in pixels */
    int32_t output_pixel_bytes;          /* with all its groups */
    /* Output pixels that are `phases` apart share columns; each starts `advance` columns on. */
    int32_t phases, advance;
    int32_t chunk;              /* the most output pixels that the buffer serves at once */
    int32_t cell_bytes;         /* in one packed pixel */
    int32_t column_bytes;       /* in a column of the buffer: at least window_height * cell_bytes */
    int32_t groups;             /* 1 where `multiply` is depthwise */
    int32_t group_input_bytes;  /* in one group's channels of an input pixel */
    int32_t group_outputs;      /* output channels in a group */
    int32_t group_weight_bytes; /* from one group's weights to the next: a multiple of 4 */
    capsc_requantization requantization;
};

void capsc_conv_row(const capsc_conv *layer, int8_t *arena, int32_t y);

#endif
