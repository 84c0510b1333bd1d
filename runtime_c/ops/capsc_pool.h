/* Max and average pooling of an int8 image, one output row at a time. */
#ifndef CAPSC_POOL_H
#define CAPSC_POOL_H

#include "capsc_base.h"

/* How the window moves down the image, or across it. */
typedef struct {
    int32_t size;             /* of the input, in pixels */
    int32_t window;           /* taps */
    int32_t stride, dilation; /* in input pixels */
    int32_t pad;              /* pixels of padding before the input; if negative, pixels to skip */
    int32_t counted_from, counted_to; /* the coordinates at which a tap adds to the divisor */
} capsc_pool_axis;

typedef struct {
    capsc_buffer input;  /* int8 */
    capsc_buffer output; /* int8; an average may be int16 */
    capsc_pool_axis down, across;
    int32_t channels;     /* in a pixel */
    int32_t output_width; /* in pixels */
    /* The rest is for averages. */
    int32_t input_zero_point;   /* -128 to 127 */
    const int32_t *multipliers; /* Q32, with the division in them */
    int32_t divisor_varies;     /* 0: one multiplier; 1: one for each divisor, from 1 */
    capsc_requantization requantization;
} capsc_pool;

void capsc_pool_max(const capsc_pool *layer, int8_t *arena, int32_t y);
void capsc_pool_average(const capsc_pool *layer, int8_t *arena, int32_t y);

#endif
