/* A tile of a convolution through the 64-bit variant of the PULP-NN library.
 *
 * PULP-NN takes and gives unsigned bytes, so the input is copied with its top bits flipped, and
 * the output is flipped back. Its result is clip((k * sum + lambda) >> 32) in 64 bits, which can
 * express capsc's requantization exactly. A slice of the weights is int64 k[channels], int64
 * lambda[channels], and then the filters. */
#ifndef CAPSC_CL_PULP_NN_H
#define CAPSC_CL_PULP_NN_H

#include "capsc_cl_tiles.h"

/* The library shares a tile by channels, by rows or by pixels. */
enum { CAPSC_CL_CO_PARALLEL, CAPSC_CL_HO_PARALLEL, CAPSC_CL_HOWO_PARALLEL };

typedef struct {
    capsc_cl_tiles tiles;
    int32_t split;      /* one of the three above */
    int32_t columns_at; /* the offset in L1 of the im2col buffers: two windows for each core */
    int32_t low, high;  /* the output's clamp, within int8 */
} capsc_cl_pulp_nn;

capsc_cl_tile_fn capsc_cl_pulp_nn_compute;

#endif
