/* A 1x1 convolution that takes a block of rows as one run of pixels, so that each filter is fetched
 * once for them all. A block may be a single row. */
#ifndef CAPSC_POINTWISE_BLOCK_H
#define CAPSC_POINTWISE_BLOCK_H

#include "capsc_base.h"

/* Widens one row of int8 input to the int16 values that `multiply` reads. */
typedef void capsc_pointwise_widen_fn(void *widened, const int8_t *row);

/* Computes all channels of `count` > 0 pixels. It may copy filters to the scratch. */
typedef void capsc_pointwise_block_fn(const void *weights, const void *input, void *output,
                                      int32_t count, void *scratch);

typedef struct {
    capsc_buffer input;  /* int8; or int16, with the rows of a block contiguous */
    capsc_buffer output; /* int8 or int16, with the rows of a block contiguous */
    int32_t scratch;     /* offset in the arena of the widened rows, and then of the filters */
    capsc_pointwise_widen_fn *widen; /* NULL for int16, which is read where it lies */
    capsc_pointwise_block_fn *multiply;
    const void *weights;   /* with biases and multipliers, in the order that `multiply` reads */
    int32_t height, width; /* in pixels */
    int32_t block_rows;    /* the last block may have fewer */
} capsc_pointwise_block;

/* Makes the block that starts at row y, if one does. */
void capsc_pointwise_block_row(const capsc_pointwise_block *layer, int8_t *arena, int32_t y);

#endif
