/* Hands a row of the output, and that of each operand, to loops that were made for the layer. */
#ifndef CAPSC_NEST_H
#define CAPSC_NEST_H

#include "capsc_base.h"

/* Computes one output row. Each argument points to the start of a row. */
typedef void capsc_nest_fn(int8_t *output, const int8_t *a, const int8_t *b);

typedef struct {
    capsc_buffer output, a, b; /* int8 or int16, as `loops` was generated for */
    const void *constant;      /* if not NULL, an operand or a table that takes the place of b */
    int32_t constant_row;      /* bytes from one of its rows to the next; 0 if all share one */
    capsc_nest_fn *loops;
} capsc_nest;

void capsc_nest_row(const capsc_nest *layer, int8_t *arena, int32_t y);

#endif
