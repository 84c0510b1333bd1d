/* Convolution, a block of whole output rows at a time, so that each filter is fetched once for them
 * all. A block may be a single row. The layer has one group and one phase.
 *
 * The im2col buffer has a strip for each row of the block, laid out as in capsc_conv.h. */
#ifndef CAPSC_CONV_BLOCK_H
#define CAPSC_CONV_BLOCK_H

#include "capsc_base.h"

/* Puts an input row, with its padding, into one cell of each column. NULL is a row of padding. */
typedef void capsc_conv_block_pack_fn(void *cell, const int8_t *row);

/* Computes all channels of `count` > 0 pixels. It may copy filters to the end of the scratch. */
typedef void capsc_conv_block_multiply_fn(const void *weights, const void *windows, void *output,
                                          int32_t count, void *scratch);

typedef struct {
    capsc_buffer input;  /* int8 or int16 */
    capsc_buffer output; /* int8 or int16, with the rows of a block contiguous */
    int32_t scratch;     /* offset in the arena of the im2col buffer */
    /* NULL for a 1x1 layer that reads its input where it lies, with a block's rows contiguous. */
    capsc_conv_block_pack_fn *pack;
    capsc_conv_block_multiply_fn *multiply;
    const void *weights; /* with biases and multipliers, in the order that `multiply` reads */
    int32_t block_rows;  /* the last block may have fewer */
    int32_t output_height, output_width; /* in pixels */
    int32_t height;                      /* of the input */
    int32_t window_height;               /* in taps */
    int32_t stride_y, dilation_y;        /* in input rows */
    int32_t top;                         /* rows of padding; if negative, rows to skip */
    int32_t cell_bytes;                  /* in one packed pixel */
    int32_t strip_bytes;                 /* a multiple of 4 */
} capsc_conv_block;

/* Makes the block that starts at row y, if one does. */
void capsc_conv_block_row(const capsc_conv_block *layer, int8_t *arena, int32_t y);

#endif
