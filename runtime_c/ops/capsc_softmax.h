/* Softmax or its logarithm, over each run of `size` values in a row. It may work in place. */
#ifndef CAPSC_SOFTMAX_H
#define CAPSC_SOFTMAX_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output;
    int32_t input_bytes, size;
    /* One step of the input is slope / 2^(slope_shift + 16) powers of two. */
    int32_t slope, slope_shift;
    int32_t log;
    int32_t multiplier;
    capsc_requantization requantization;
} capsc_softmax;

void capsc_softmax_row(const capsc_softmax *layer, int8_t *arena, int32_t y);

#endif
