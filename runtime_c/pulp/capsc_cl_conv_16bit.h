/* The layers of capsc_cl_conv.h on an int16 input, whose words hold two values.
 *
 * For each word of the window, a block has four words of int16 weights, or two of int8: there the
 * low bytes of the halfwords are one channel's and the high bytes the next one's. A depthwise block
 * has four int16 weights for each tap. */
#ifndef CAPSC_CL_CONV_16BIT_H
#define CAPSC_CL_CONV_16BIT_H

#include "capsc_cl_conv.h"

capsc_cl_tile_fn capsc_cl_conv_compute_16bit;

#endif
