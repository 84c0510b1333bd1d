/* The index of the largest sign * x in each run of `size` values of a row. */
#ifndef CAPSC_ARGMAX_H
#define CAPSC_ARGMAX_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input;  /* int8 or int16 */
    capsc_buffer output; /* int8: index + zero_point */
    int32_t input_bytes; /* in one value: 1 or 2 */
    int32_t size;        /* values in a run, at most 256 */
    int32_t sign;        /* 1 for the largest, -1 for the smallest */
    int32_t last;        /* 1 if a tie goes to the last, 0 if to the first */
    int32_t zero_point;  /* of the output */
} capsc_argmax;

void capsc_argmax_row(const capsc_argmax *layer, int8_t *arena, int32_t y);

#endif
