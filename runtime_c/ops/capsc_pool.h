/* Max and average pooling of an int8 image, one output row at a time. */
#ifndef CAPSC_POOL_H
#define CAPSC_POOL_H

#include "capsc_base.h"

/* How the window moves down the image, or across it. */
typedef struct {
    int32_t size; /* of the input */
    int32_t window, stride, dilation, pad;
    int32_t counted_from, counted_to; /* the coordinates at which a tap adds to the divisor */
} capsc_pool_axis;

typedef struct {
    capsc_buffer input, output;
    capsc_pool_axis down, across;
    int32_t channels, output_width;
    /* The rest is for averages. */
    int32_t input_zero_point;
    const int32_t *multipliers; /* one, or with `divisor_varies` one for each divisor from 1 */
    int32_t divisor_varies;
    capsc_requantization requantization;
} capsc_pool;

void capsc_pool_max(const capsc_pool *layer, int8_t *arena, int32_t y);
void capsc_pool_average(const capsc_pool *layer, int8_t *arena, int32_t y);

#endif
