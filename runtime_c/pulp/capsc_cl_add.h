/* requantize(a * weights[0] + b * weights[1] + bias) of two int8 tensors, on the cluster. */
#ifndef CAPSC_CL_ADD_H
#define CAPSC_CL_ADD_H

#include "capsc_cl_chunks.h"

/* The values in one item. The last item may reach into the padding that aligns each tensor. */
enum { CAPSC_CL_ADD_VALUES = 4 };

typedef struct {
    capsc_cl_chunks chunks;
    int32_t a_weight, b_weight; /* each within int16 */
    int32_t bias;               /* has the zero points of both inputs folded in */
    int32_t multiplier; /* twice the op's, so that a product's upper word keeps the rounding bit */
    capsc_requantization requantization;
} capsc_cl_add;

capsc_cl_items_fn capsc_cl_add_items;

#endif
