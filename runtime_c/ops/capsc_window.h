/* A convolution that reads the rows under its window where they lie, with no strip. */
#ifndef CAPSC_WINDOW_H
#define CAPSC_WINDOW_H

#include "capsc_base.h"

#define CAPSC_WINDOW_MOST_ROWS 5

/* Computes one row of the output. `rows` holds the start of the input under each window row. */
typedef void capsc_window_fn(const void *weights, const int8_t *const *rows, void *output);

typedef struct {
    capsc_buffer input, output;
    capsc_window_fn *multiply;
    const void *weights; /* with biases and multipliers, in the order that `multiply` reads */
    int32_t height, window_height, stride, dilation, top;
    /* The scratch stands in for rows above and below the image. It is whole words long. */
    int32_t scratch;
    uint32_t padding; /* four zero points */
} capsc_window;

void capsc_window_row(const capsc_window *layer, int8_t *arena, int32_t y);

#endif
