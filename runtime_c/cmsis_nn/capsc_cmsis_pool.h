/* Maximum or average pooling by CMSIS-NN. The output has the input's scale and zero point. */
#ifndef CAPSC_CMSIS_POOL_H
#define CAPSC_CMSIS_POOL_H

#include "capsc_cmsis_window.h"

typedef struct {
    capsc_cmsis_window window;
    cmsis_nn_dims size;
    cmsis_nn_activation activation;
    int32_t average;
} capsc_cmsis_pool;

int capsc_cmsis_pool_row(const capsc_cmsis_pool *layer, int8_t *arena, int32_t y);

#endif
