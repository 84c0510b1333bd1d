/* The index of the largest sign * x in each run of `size` values of a row. */
#ifndef CAPSC_ARGMAX_H
#define CAPSC_ARGMAX_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output;
    int32_t input_bytes, size;
    int32_t sign, last; /* `last` is 1 if a tie goes to the last */
    int32_t zero_point;
} capsc_argmax;

void capsc_argmax_row(const capsc_argmax *layer, int8_t *arena, int32_t y);

#endif
