/* Hands each output row, and the input rows that it needs, to a routine made for the layer. */
#ifndef CAPSC_ROWS_H
#define CAPSC_ROWS_H

#include "capsc_base.h"

typedef void capsc_rows_pair_fn(int8_t *output, const int8_t *a, const int8_t *b);

/* `first` is the first of `count` rows, in a ring that stops at `end`. */
typedef void capsc_rows_window_fn(int8_t *output, const int8_t *first, int32_t count,
                                  const int8_t *end);

typedef struct {
    capsc_buffer output, a;
    /* Either the same row of a second input, */
    capsc_buffer b;
    capsc_rows_pair_fn *pair;
    /* or a window of rows of the first, cut short at the edges. */
    capsc_rows_window_fn *window;
    int32_t height, window_height, stride, top;
} capsc_rows;

void capsc_rows_row(const capsc_rows *layer, int8_t *arena, int32_t y);

#endif
