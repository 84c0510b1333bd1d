/* The pools of capsc_cl_pool.h on an int16 image, two channels at a time. The padding of a maximum
 * is -32768. */
#ifndef CAPSC_CL_POOL_16BIT_H
#define CAPSC_CL_POOL_16BIT_H

#include "capsc_cl_pool.h"

capsc_cl_tile_fn capsc_cl_pool_max_16bit, capsc_cl_pool_average_16bit;

#endif
