/* Convolution and dense layers on the cluster, with no im2col: a window is read where it lies, as
 * runs of whole words. Bytes that a run reads beyond the window meet zero weights.
 *
 * The weights are blocks of four output channels: four biases, the words of the window with the
 * channels interleaved, and four multipliers. With 4 bits, the low halves of a word's bytes are one
 * channel's and the high halves the next one's. */
#ifndef CAPSC_CL_CONV_H
#define CAPSC_CL_CONV_H

#include "capsc_cl_tiles.h"

/* Some blocks times some pixels, in L1. A routine leaves the first three fields at the next pixel.
 */
typedef struct {
    const int8_t *window;
    int8_t *output;
    int32_t remaining;     /* pixels in this row */
    int32_t columns, wrap; /* pixels in a row, and what its end adds to `window` */
    int32_t step;          /* from one pixel's output to the next one's */
    const int8_t *weights, *weights_end;
    int32_t count; /* of groups of pixels, at least 1 */
    int32_t spare[2];
} capsc_cl_product;

typedef void capsc_cl_multiply_fn(capsc_cl_product *product);

typedef struct {
    capsc_cl_tiles tiles;
    /* For groups of one pixel and of four; and the same for a last block that has fewer channels.
     */
    capsc_cl_multiply_fn *whole[2], *partial[2];
    /* The cores share a tile in units of `grain` pixels, which may be a row. A unit is for all
     * blocks, or for one if the split is by channels. */
    int32_t by_channels, grain;
    int32_t block_bytes, is_depthwise;
} capsc_cl_conv;

capsc_cl_tile_fn capsc_cl_conv_compute;

/* A stored depthwise block has one word for each tap. This gives each of its bytes a word. */
capsc_cl_tile_fn capsc_cl_conv_expand_depthwise;

#endif
