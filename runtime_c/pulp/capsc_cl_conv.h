/* Convolution and dense layers on the cluster, with no im2col: a window is read where it lies, as
 * runs of whole words. Bytes that a run reads beyond the window meet zero weights.
 *
 * The weights are blocks of four output channels: four biases, the words of the window with the
 * channels interleaved, and four multipliers. With 4 bits, the low halves of a word's bytes are one
 * channel's and the high halves the next one's. */
#ifndef CAPSC_CL_CONV_H
#define CAPSC_CL_CONV_H

#include "capsc_cl_tiles.h"

/* The argument of a multiply routine: some blocks of filters times some consecutive pixels. The
 * routine leaves the first three fields at the next pixel. Its assembly relies on their order. */
typedef struct {
    const int8_t *window;                /* the first input under the first pixel, in L1 */
    int8_t *output;                      /* the first block's results for that pixel, in L1 */
    int32_t remaining;                   /* pixels left in this row, from 1 to `columns` */
    int32_t columns;                     /* pixels in a row of the tile */
    int32_t wrap;                        /* bytes to add to `window` at the end of a row */
    int32_t step;                        /* bytes from one pixel's output to the next one's */
    const int8_t *weights, *weights_end; /* one block or more */
    int32_t count;                       /* groups of one or four pixels, at least 1 */
    int8_t *cursor;                      /* the routine's own: the current block's output */
    int32_t rows; /* the routine's own: the rows of the window that are left */
} capsc_cl_product;

typedef void capsc_cl_multiply_fn(capsc_cl_product *product);

typedef struct {
    capsc_cl_tiles tiles;
    /* The routines for groups of one pixel and of four, or NULL where no core needs one. `partial`
     * is for a last block that has fewer than four channels. */
    capsc_cl_multiply_fn *whole[2], *partial[2];
    /* The cores share a tile in units. A unit is `unit_pixels` pixels (1, 4 or a row) of one block
     * if `by_channels` is 1, and of all blocks if it is 0. */
    int32_t by_channels, unit_pixels;
    int32_t block_bytes;     /* as a routine reads a block */
    int32_t depthwise_bytes; /* of an input value if each block has its own inputs, or else 0 */
} capsc_cl_conv;

capsc_cl_tile_fn capsc_cl_conv_compute;

/* A stored depthwise block has one word for each tap, with a byte for each channel. This gives each
 * of those bytes a word in which the other three are zero, so that the same routines serve. */
capsc_cl_tile_fn capsc_cl_conv_expand_depthwise;

#endif
