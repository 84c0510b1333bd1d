/* A convolution that reads the rows under its window where they lie, with no im2col buffer. */
#ifndef CAPSC_WINDOW_H
#define CAPSC_WINDOW_H

#include "capsc_base.h"

#define CAPSC_WINDOW_MOST_ROWS 5

/* Computes one row of the output. `rows` holds the start of the input under each window row,
 * and then the scratch. */
typedef void capsc_window_fn(const void *weights, const int8_t *const *rows, void *output);

typedef struct {
    capsc_buffer input;  /* int8 or int16 */
    capsc_buffer output; /* int8 or int16 */
    capsc_window_fn *multiply;
    const void *weights;      /* with biases and multipliers, in the order that `multiply` reads */
    int32_t height;           /* rows in the input */
    int32_t window_height;    /* 1 to CAPSC_WINDOW_MOST_ROWS */
    int32_t stride, dilation; /* in input rows */
    int32_t top;              /* rows of padding; if negative, rows to skip */
    /* The scratch starts with a row, whole words long, that stands in for any above and below the
     * image. The rest is the routine's. */
    int32_t scratch;  /* offset in the arena */
    uint32_t padding; /* the input's zero point, in each of its values */
} capsc_window;

void capsc_window_row(const capsc_window *layer, int8_t *arena, int32_t y);

#endif
