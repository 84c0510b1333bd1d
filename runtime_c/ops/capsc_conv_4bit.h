/* The product of a convolution in plain C, for 4-bit weights and an int8 im2col buffer. */
#ifndef CAPSC_CONV_4BIT_H
#define CAPSC_CONV_4BIT_H

#include "capsc_conv_portable.h"

/* Weights are [pair of outputs][window column][window row][input], the first output's in the low
 * nibble of each byte. */
capsc_conv_multiply_fn capsc_conv_multiply_4bit;

#endif
