/* A dense layer that is one call of a routine made for its sizes. */
#ifndef CAPSC_DENSE_H
#define CAPSC_DENSE_H

#include "capsc_base.h"

/* `weights` has the biases and multipliers too, in the order that the routine reads. The input is
 * int8 and starts on a word. The output is int8 or int16. `scratch` has room for the input as
 * int16, in whole words; a routine that reads its input in place ignores it. */
typedef void capsc_dense_fn(const void *weights, const int8_t *input, void *output, void *scratch);

#endif
