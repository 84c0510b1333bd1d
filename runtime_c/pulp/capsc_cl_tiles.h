/* A window that slides over an image in L2, computed a tile at a time in L1.
 *
 * A tile is some whole output rows, or a part of one row, for a slice of the output channels.
 * While the cores compute one, the DMA stores the one before and fetches the next. Input and
 * weights each have two buffers. These take turns, unless the cores must first rearrange what
 * arrives: then it arrives in the first, and is used from the second. */
#ifndef CAPSC_CL_TILES_H
#define CAPSC_CL_TILES_H

#include "capsc_cluster.h"

typedef struct capsc_cl_tiles capsc_cl_tiles;

typedef struct {
    int32_t inputs, outputs;
    int32_t stride, span, pad;
    int32_t tile; /* in outputs */
} capsc_cl_axis;

typedef struct {
    int32_t y, x, group, channel;    /* its first output; `channel` counts within the group */
    int32_t rows, columns, channels; /* its size */
    int32_t weight_bytes_before;     /* of its group's earlier slices */
    int8_t *input;                   /* [row][column][cell], with the padding filled in */
    int8_t *weights;
    int8_t *output; /* [row][column][channels] */
} capsc_cl_tile;

/* Every core calls it, and does its own share of the tile. */
typedef void capsc_cl_tile_fn(const capsc_team *team, const capsc_cl_tiles *layer,
                              const capsc_cl_tile *tile);

/* The first member of a layer's description. */
struct capsc_cl_tiles {
    capsc_cl_tile_fn *compute;
    capsc_cl_tile_fn *expand; /* NULL, or turns the first buffer of weights into the second */
    const int8_t *weights;    /* [group][slice], as `compute` or `expand` reads them */
    const void *table;        /* stays in L1 for the whole layer */
    int32_t input, output;    /* offsets in the arena */
    capsc_cl_axis down, across;
    int32_t input_channels, output_bytes;
    int32_t groups, group_outputs;
    int32_t slice;       /* output channels in a tile */
    int32_t cell, pitch; /* bytes of an input pixel in L1, and of a row */
    int32_t is_staged;   /* whether the cores copy the input, to add padding */
    int32_t fill, flip;  /* words: the padding, and what a staged input is xored with */
    int32_t slice_weight_bytes, group_weight_bytes, table_bytes;
    int32_t prefetches;   /* if not, there is room for one tile only */
    int32_t weights_stay; /* in L2, where the cores read them, since one block would fill L1 */
    int32_t table_at, input_at[2], weights_at[2], output_at[2]; /* offsets in L1 */
};

/* `bytes` is the size of the whole description. */
void capsc_cl_tiles_run(const capsc_team *team, const capsc_cl_tiles *layer, int32_t bytes);

/* Copies bytes in L1, xored with `flip`. With a `step` of 0 rather than 4, it repeats one word. */
void capsc_cl_copy(int8_t *to, const int8_t *from, int32_t bytes, int32_t step, int32_t flip);

#endif
