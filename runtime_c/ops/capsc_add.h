/* requantize(a * a_weight + b * b_weight + bias) of int8 rows. The output may start at or below a.
 */
#ifndef CAPSC_ADD_H
#define CAPSC_ADD_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer a, b;          /* of one shape: int8, or int16 for capsc_add_16bit.h */
    capsc_buffer output;        /* int8 or int16 */
    int32_t a_weight, b_weight; /* within int16: the inputs' scales, in a common unit */
    int32_t bias;               /* takes away both zero points */
    int32_t multiplier;         /* Q32, not negative: see capsc_requantization */
    capsc_requantization requantization;
} capsc_add;

void capsc_add_row(const capsc_add *layer, int8_t *arena, int32_t y);

#endif
