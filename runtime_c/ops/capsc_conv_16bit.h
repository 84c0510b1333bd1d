/* The inner steps of a convolution in plain C, on an int16 im2col buffer.
 *
 * A group's weights are an int32 `drop`, int32 biases, int32 multipliers, and then the weights, in
 * the orders of capsc_conv_portable.h. A name gives the bits of an input and of a weight.
 * A `_long` kernel sums the products in 64 bits, and shifts `drop` bits out before it adds the
 * bias. The others sum in 32 bits, which may wrap on the way to a result that fits. */
#ifndef CAPSC_CONV_16BIT_H
#define CAPSC_CONV_16BIT_H

#include "capsc_conv.h"

capsc_conv_pack_fn capsc_conv_pack_16bit;

capsc_conv_multiply_fn capsc_conv_multiply_16x8, capsc_conv_multiply_16x8_long;
capsc_conv_multiply_fn capsc_conv_multiply_16x16, capsc_conv_multiply_16x16_long;

capsc_conv_multiply_fn capsc_conv_depthwise_16x8, capsc_conv_depthwise_16x8_long;
capsc_conv_multiply_fn capsc_conv_depthwise_16x16, capsc_conv_depthwise_16x16_long;

#endif
