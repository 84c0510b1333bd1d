/* Hands each output row, and the input rows that it needs, to a routine made for the layer. */
#ifndef CAPSC_ROWS_H
#define CAPSC_ROWS_H

#include "capsc_base.h"

/* Computes one output row from the same row of each input. */
typedef void capsc_rows_pair_fn(int8_t *output, const int8_t *a, const int8_t *b);

/* `first` is the first of `count` > 0 rows, in a line buffer that wraps at `end`. */
typedef void capsc_rows_window_fn(int8_t *output, const int8_t *first, int32_t count,
                                  const int8_t *end);

typedef struct {
    capsc_buffer output; /* int8 or int16 */
    capsc_buffer a;      /* int8 or int16 */
    /* Either the same row of a second input, */
    capsc_buffer b;           /* of the same type */
    capsc_rows_pair_fn *pair; /* NULL for a window */
    /* or a window of rows of the first, cut short at the edges. */
    capsc_rows_window_fn *window;
    int32_t height;                /* rows in a */
    int32_t window_height, stride; /* in rows of a */
    int32_t top;                   /* rows of padding above a, fewer than window_height */
} capsc_rows;

void capsc_rows_row(const capsc_rows *layer, int8_t *arena, int32_t y);

#endif
