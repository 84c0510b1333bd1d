/* output[y][x] = input[rows[y]][columns[x]], or `fill` where either is negative.
 * Coordinates count in 1/1024 of a pixel. Between pixels, the result is bilinear. */
#ifndef CAPSC_RESAMPLE_H
#define CAPSC_RESAMPLE_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output;
    const int32_t *rows, *columns;
    int32_t output_width, channels;
    int32_t bytes; /* of one value */
    int32_t fill;
} capsc_resample;

void capsc_resample_row(const capsc_resample *layer, int8_t *arena, int32_t y);

#endif
