/* The pools of capsc_running.h, for an int16 image. capsc_running_average serves both widths. */
#ifndef CAPSC_RUNNING_16BIT_H
#define CAPSC_RUNNING_16BIT_H

#include "capsc_running.h"

capsc_running_fold_fn capsc_running_fold_max_16bit, capsc_running_fold_sum_16bit;

void capsc_running_max_16bit(const capsc_running *layer, int8_t *arena, int32_t y);

#endif
