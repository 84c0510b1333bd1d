/* Lengths on the cluster, by the portable kernel. An item is one int16 capsule. */
#ifndef CAPSC_CL_LENGTH_H
#define CAPSC_CL_LENGTH_H

#include "capsc_cl_chunks.h"
#include "capsc_length.h"

typedef struct {
    capsc_cl_chunks chunks;
    capsc_length length; /* its offsets and count are left 0, and set for each share */
} capsc_cl_length;

capsc_cl_items_fn capsc_cl_length_items;

#endif
