/* requantize(a * weights[0] + b * weights[1] + bias) of two int8 tensors, on the cluster. */
#ifndef CAPSC_CL_ADD_H
#define CAPSC_CL_ADD_H

#include "capsc_cl_stream.h"

/* An item is so many values. The last may reach into the padding that aligns each tensor. */
enum { CAPSC_CL_ADD_VALUES = 4 };

typedef struct {
    capsc_cl_stream stream;
    int32_t a_weight, b_weight; /* each fits 16 bits */
    int32_t bias;
    int32_t multiplier; /* doubled, so that the upper word of a product keeps the rounding bit */
    capsc_requantization requantization;
} capsc_cl_add;

capsc_cl_items_fn capsc_cl_add_items;

#endif
