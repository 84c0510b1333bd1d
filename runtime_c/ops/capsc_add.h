/* requantize(a * a_weight + b * b_weight + bias) of int8 rows. The output may start at or below a.
 */
#ifndef CAPSC_ADD_H
#define CAPSC_ADD_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer a, b, output;
    int32_t a_weight, b_weight, bias;
    int32_t multiplier;
    capsc_requantization requantization;
} capsc_add;

void capsc_add_row(const capsc_add *layer, int8_t *arena, int32_t y);

#endif
