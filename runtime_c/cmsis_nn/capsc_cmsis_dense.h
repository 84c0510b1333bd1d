/* A dense layer with one multiplier, by CMSIS-NN. The bias holds the input's zero point. */
#ifndef CAPSC_CMSIS_DENSE_H
#define CAPSC_CMSIS_DENSE_H

#include "arm_nnfunctions.h"
#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output;
    const int8_t *weights;
    const int32_t *bias;
    cmsis_nn_fc_params parameters;
    cmsis_nn_per_tensor_quant_params requantization;
} capsc_cmsis_dense;

int capsc_cmsis_dense_row(const capsc_cmsis_dense *layer, int8_t *arena, int32_t y);

#endif
