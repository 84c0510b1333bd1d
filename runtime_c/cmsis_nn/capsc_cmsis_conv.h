/* A convolution by CMSIS-NN. Weights are [output][row][column][input]. */
#ifndef CAPSC_CMSIS_CONV_H
#define CAPSC_CMSIS_CONV_H

#include "capsc_cmsis_window.h"

typedef struct {
    capsc_cmsis_window window;
    capsc_cmsis_filter filter;
} capsc_cmsis_conv;

int capsc_cmsis_conv_row(const capsc_cmsis_conv *layer, int8_t *arena, int32_t y);

#endif
