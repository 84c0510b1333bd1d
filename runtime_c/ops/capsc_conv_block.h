/* Convolution, a block of output rows at a time, so that each filter is fetched once for them all.
 *
 * The im2col buffer has a strip for each row of the block, as `capsc_conv_row` packs it for a whole
 * row. The layer has one group and one phase. */
#ifndef CAPSC_CONV_BLOCK_H
#define CAPSC_CONV_BLOCK_H

#include "capsc_conv.h"

typedef struct {
    capsc_conv conv;       /* `chunk` is a whole row, and `multiply` takes all rows of a block */
    int32_t output_height; /* in pixels */
    int32_t block_rows;    /* the last block may have fewer */
    int32_t strip_bytes;   /* a multiple of 4 */
} capsc_conv_block;

/* Makes the block that starts at row y, if one does. Its rows must be contiguous in the output. */
void capsc_conv_block_row(const capsc_conv_block *layer, int8_t *arena, int32_t y);

#endif
