/* Lengths on the cluster, by the portable kernel. An item is one int16 capsule. */
#ifndef CAPSC_CL_LENGTH_H
#define CAPSC_CL_LENGTH_H

#include "capsc_cl_stream.h"
#include "capsc_length.h"

typedef struct {
    capsc_cl_stream stream;
    capsc_length length; /* with no offsets and no count */
} capsc_cl_length;

capsc_cl_items_fn capsc_cl_length_items;

#endif
