/* A recurrent layer on the cluster. In each step the cores share the rows of the product, and then
 * the units of the cell. The weights stay in L1 if they fit, and else stream through it. */
#ifndef CAPSC_CL_RECURRENT_H
#define CAPSC_CL_RECURRENT_H

#include "capsc_cluster.h"
#include "capsc_recurrent_cells.h"

typedef struct {
    /* Its scratch offsets are in L1, and its one row holds every step. */
    capsc_recurrent layer;
    int32_t tile_groups; /* groups of rows in a buffer of weights; 0 if it holds them all */
    /* The rest are offsets in L1. */
    int32_t weights[2], input[2], output[2]; /* double buffers; the last two hold a step each */
    int32_t tables[3];                       /* for the gates, the candidate and the cell */
    int32_t constants;                       /* the reset bias or the peepholes */
    int32_t cell;                            /* an LSTM's cell state */
    int32_t bytes;                           /* the hidden state, as the product reads it */
} capsc_cl_recurrent;

/* pv.sdotsp.b multiplies bytes, so `hidden` is split: for each 4 values, their high bytes, and then
 * their low bytes less 128. A group is 4 int32 sums that make up for that 128, int8 weights as
 * [4 columns][4 rows][4], and 4 int16 multipliers. */
capsc_recurrent_product_fn capsc_cl_recurrent_product;

void capsc_cl_recurrent_run(const capsc_team *team, const capsc_cl_recurrent *description);

#endif
