/* Convolution with fewer multiplies: a Toom-Cook (Winograd) filter along one axis, in exact
 * integers.
 *
 * A tile is a few neighbouring outputs, down a column or along a row. For a chunk of tiles, this
 * driver packs the input of each segment of the window at each point of the transform. The routines
 * that were generated for the layer do the rest. */
#ifndef CAPSC_WINOGRAD_H
#define CAPSC_WINOGRAD_H

#include "capsc_base.h"

#define CAPSC_WINOGRAD_MOST_OUTPUTS 6

/* Puts one group's channels of `count` > 0 pixels, `step` bytes apart, into successive columns. */
typedef void capsc_winograd_pack_fn(void *columns, const int8_t *pixels, int32_t count,
                                    int32_t step);

/* Transforms the packed input in place. */
typedef void capsc_winograd_transform_fn(void *scratch);

/* Computes one group's channels of a chunk. `outputs` has the place of each output of its first
 * tile. Where several are the same, the first of them is the one that stays. */
typedef void capsc_winograd_multiply_fn(const void *weights, void *scratch, int8_t *const *outputs);

/* The four values that describe a segment. */
enum {
    CAPSC_SEGMENT_ROW,    /* of the input, under its first tap for the first output pixel */
    CAPSC_SEGMENT_COLUMN, /* the same; both are negative in the padding */
    CAPSC_SEGMENT_OFFSET, /* of its first lane in the scratch, in bytes */
    CAPSC_SEGMENT_POINTS, /* how many inputs of a tile it reads */
    CAPSC_SEGMENT_VALUES
};

typedef struct {
    capsc_buffer input;  /* int8 */
    capsc_buffer output; /* int8 or int16 */
    int32_t scratch;     /* offset in the arena */
    capsc_winograd_pack_fn *pack;
    capsc_winograd_transform_fn *transform;
    capsc_winograd_multiply_fn *multiply;
    const void *weights;     /* with biases and multipliers, in the order that `multiply` reads */
    const int8_t *padding;   /* one group's channels of input zero points */
    const int32_t *segments; /* [segment_count][CAPSC_SEGMENT_VALUES] */
    int32_t segment_count;
    int32_t height, width; /* of the input, in pixels, less any rows at its end that are not read */
    int32_t pixel_bytes;   /* in an input pixel, with all its groups */
    int32_t stride_y, stride_x;
    int32_t outputs;     /* in a tile: 2 to CAPSC_WINOGRAD_MOST_OUTPUTS */
    int32_t is_vertical; /* 1 if a tile runs down a column, 0 if along a row */
    int32_t chunk;       /* output pixels of a row in a chunk: at most output_width */
    int32_t columns;     /* in the scratch, each one word wide */
    int32_t column_step; /* input pixels from one column to the next */
    int32_t point_bytes; /* from one point's inputs to the next one's */
    int32_t output_height, output_width;
    int32_t output_pixel_bytes; /* with all its groups */
    int32_t groups;
    int32_t group_weight_bytes; /* from one group's weights to the next: a multiple of 4 */
} capsc_winograd;

/* With vertical tiles, the first row of each computes them all, and the others do nothing. */
void capsc_winograd_row(const capsc_winograd *layer, int8_t *arena, int32_t y);

#endif
