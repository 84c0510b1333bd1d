/* A depthwise convolution by CMSIS-NN. Weights are [row][column][output]. */
#ifndef CAPSC_CMSIS_DEPTHWISE_H
#define CAPSC_CMSIS_DEPTHWISE_H

#include "capsc_cmsis_window.h"

typedef struct {
    capsc_cmsis_window window;
    capsc_cmsis_filter filter;
    int32_t general; /* keep away from the library's specialised kernels */
} capsc_cmsis_depthwise;

int capsc_cmsis_depthwise_row(const capsc_cmsis_depthwise *layer, int8_t *arena, int32_t y);

#endif
