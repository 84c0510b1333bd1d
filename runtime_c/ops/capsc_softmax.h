/* Softmax or its logarithm, over each run of `size` values in a row. It may work in place. */
#ifndef CAPSC_SOFTMAX_H
#define CAPSC_SOFTMAX_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output; /* each int8 or int16 */
    int32_t input_bytes;        /* in one value: 1 or 2 */
    int32_t size;               /* values in a run */
    /* One step of the input is slope / 2^(slope_shift + 16) powers of two. */
    int32_t slope;       /* 0 to 2^31 - 1 */
    int32_t slope_shift; /* 0 to 63 */
    int32_t log; /* 0 to requantize Q24 probabilities, 1 for their Q16 logarithms to base 2 */
    int32_t multiplier; /* Q32, not negative: see capsc_requantization */
    capsc_requantization requantization;
} capsc_softmax;

void capsc_softmax_row(const capsc_softmax *layer, int8_t *arena, int32_t y);

#endif
