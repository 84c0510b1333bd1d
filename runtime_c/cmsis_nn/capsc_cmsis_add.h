/* The requantized sum of (x + offset) * weight over a and b, by CMSIS-NN. The output may start at
 * or below a. */
#ifndef CAPSC_CMSIS_ADD_H
#define CAPSC_CMSIS_ADD_H

#include "arm_nnfunctions.h"
#include "capsc_base.h"

typedef struct {
    struct {
        capsc_buffer buffer;
        int32_t offset, weight;
    } a, b;
    capsc_buffer output;
    int32_t output_offset;
    cmsis_nn_per_tensor_quant_params requantization;
    cmsis_nn_activation activation;
} capsc_cmsis_add;

int capsc_cmsis_add_row(const capsc_cmsis_add *layer, int8_t *arena, int32_t y);

#endif
