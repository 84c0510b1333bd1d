/* Hands a row of the output, and that of each operand, to loops that were made for the layer. */
#ifndef CAPSC_NEST_H
#define CAPSC_NEST_H

#include "capsc_base.h"

typedef void capsc_nest_fn(int8_t *output, const int8_t *a, const int8_t *b);

typedef struct {
    capsc_buffer output, a, b;
    const void *constant; /* if not NULL, it takes the place of b */
    int32_t constant_row; /* bytes from one of its rows to the next */
    capsc_nest_fn *loops;
} capsc_nest;

void capsc_nest_row(const capsc_nest *layer, int8_t *arena, int32_t y);

#endif
