/* A window that slides over an image in L2, computed a tile at a time in L1.
 *
 * A tile is some whole output rows, or a part of one row, for a slice of the output channels.
 * While the cores compute one, the DMA stores the one before and fetches the next. Input, weights
 * and output are each double-buffered. Where the cores must rearrange what arrives, the two buffers
 * do not swap: the DMA always fills the first, and the cores rewrite it into the second. */
#ifndef CAPSC_CL_TILES_H
#define CAPSC_CL_TILES_H

#include "capsc_cluster.h"

typedef struct capsc_cl_tiles capsc_cl_tiles;

/* The geometry along the rows or the columns, in pixels. */
typedef struct {
    int32_t inputs, outputs; /* the lengths of the two images */
    int32_t stride;          /* at least 1 */
    int32_t span;            /* of the window, with its dilation */
    int32_t pad;             /* before the first input; negative to skip some */
    int32_t tile; /* outputs in a tile, from 1 to `outputs`; the last tile may have fewer */
} capsc_cl_axis;

/* One tile, and where it lies in L1. */
typedef struct {
    int32_t y, x, group, channel;    /* its first output; `channel` counts within the group */
    int32_t rows, columns, channels; /* its size, in outputs */
    int32_t weight_bytes_before;     /* of its group's earlier slices */
    int8_t *input;                   /* [row][column][pixel_bytes], with the padding filled in */
    int8_t *weights;                 /* of its slice; in L2 if `weights_in_l2` */
    int8_t *output;                  /* int8 or int16 [rows][columns][channels] */
} capsc_cl_tile;

/* Every core calls it, and does its own share of the tile. */
typedef void capsc_cl_tile_fn(const capsc_team *team, const capsc_cl_tiles *layer,
                              const capsc_cl_tile *tile);

/* The first member of a layer's description. */
struct capsc_cl_tiles {
    capsc_cl_tile_fn *compute;
    capsc_cl_tile_fn *expand; /* NULL, or turns the first buffer of weights into the second */
    const int8_t *weights;    /* NULL, or [group][slice], as `compute` or `expand` reads them */
    const void *table;        /* NULL, or constants that stay in L1 for the whole layer */
    int32_t input, output;    /* offsets in the arena of two NHWC images */
    capsc_cl_axis down, across;
    int32_t l2_pixel_bytes;        /* of an input pixel, with all its groups */
    int32_t output_bytes;          /* of one value: 1 or 2 */
    int32_t groups, group_outputs; /* groups of channels, and the output channels of each */
    int32_t slice;                 /* output channels in a tile, from 1 to `group_outputs` */
    int32_t pixel_bytes, pitch; /* in L1: the bytes of one group of an input pixel, and of a row */
    int32_t packs_input;        /* 1 if the cores copy the input, to pad it or to apply `flip` */
    int32_t fill;               /* the padding's value, repeated to fill a word */
    int32_t flip; /* xored with each word of a packed input: 0, or 0x80808080 for unsigned */
    int32_t slice_weight_bytes, group_weight_bytes, table_bytes; /* as stored in L2 */
    int32_t double_buffered; /* 0 if L1 holds one tile only, so the cores wait for the DMA */
    int32_t weights_in_l2;   /* 1 if the cores read them there, since four filters would fill L1 */
    /* Offsets in L1. The two of a pair are equal if one buffer serves. */
    int32_t table_at, input_at[2], weights_at[2], output_at[2];
};

/* Runs the layer. `bytes` is the size of the whole description that starts with `layer`. */
void capsc_cl_tiles_run(const capsc_team *team, const capsc_cl_tiles *layer, int32_t bytes);

/* Copies bytes in L1, xored with `flip`. With a `step` of 0 rather than 4, it repeats one word. */
void capsc_cl_copy(int8_t *to, const int8_t *from, int32_t bytes, int32_t step, int32_t flip);

#endif
