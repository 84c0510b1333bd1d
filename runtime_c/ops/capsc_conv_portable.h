/* The inner steps of a convolution in plain C, on an int8 im2col buffer.
 *
 * A group's weights are int32 biases, int32 multipliers, and then the int8 weights. */
#ifndef CAPSC_CONV_PORTABLE_H
#define CAPSC_CONV_PORTABLE_H

#include "capsc_conv.h"

capsc_conv_pack_fn capsc_conv_pack;

/* Weights are [output][window column][window row][input]. */
capsc_conv_multiply_fn capsc_conv_multiply;

/* Each output is made from the input of the same number. Weights are [column][row][channel]. */
capsc_conv_multiply_fn capsc_conv_multiply_depthwise;

#endif
