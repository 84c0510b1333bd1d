/* Softmax over each run of `size` values, by CMSIS-NN. The output has scale 1/256 and zero point
 * -128, and may start at or below the input. */
#ifndef CAPSC_CMSIS_SOFTMAX_H
#define CAPSC_CMSIS_SOFTMAX_H

#include "arm_nnfunctions.h"
#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output;
    int32_t size;
    cmsis_nn_per_tensor_quant_params requantization;
    int32_t cutoff; /* values further below the largest count for nothing */
} capsc_cmsis_softmax;

int capsc_cmsis_softmax_row(const capsc_cmsis_softmax *layer, int8_t *arena, int32_t y);

#endif
