/* Pooling on the cluster, four channels at a time. The padding is -128 for a maximum, and the zero
 * point for an average.
 *
 * An average's table holds a number for each output row, one for each output column, and then the
 * multipliers. A pixel takes multiplier (row's number * column's number - 1). */
#ifndef CAPSC_CL_POOL_H
#define CAPSC_CL_POOL_H

#include "capsc_cl_tiles.h"

typedef struct {
    capsc_cl_tiles tiles;
    int32_t height, width;         /* of the window */
    int32_t row_step, column_step; /* bytes from one of its taps to the next, in L1 */
    int32_t bias;
    capsc_requantization requantization;
} capsc_cl_pool;

capsc_cl_tile_fn capsc_cl_pool_max, capsc_cl_pool_average;

#endif
