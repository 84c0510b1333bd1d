/* Pooling on the cluster, four channels at a time. The padding is -128 for a maximum, and the zero
 * point for an average.
 *
 * An average's table is int32: how many of the window's rows count at each output row, how many of
 * its columns count at each output column, and then the multipliers for 1, 2, ... taps. If every
 * window has the same divisor, those counts are all 1. */
#ifndef CAPSC_CL_POOL_H
#define CAPSC_CL_POOL_H

#include "capsc_cl_tiles.h"

typedef struct {
    capsc_cl_tiles tiles;
    int32_t height, width;         /* of the window, in taps: at least 1 */
    int32_t row_step, column_step; /* bytes from one of its taps to the next, in L1 */
    int32_t bias;                  /* for an average: minus the zero point times all the taps */
    capsc_requantization requantization; /* for an average */
} capsc_cl_pool;

capsc_cl_tile_fn capsc_cl_pool_max, capsc_cl_pool_average;

#endif
