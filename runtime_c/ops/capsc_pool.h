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
    capsc_buffer input;  /* int8, or int16 for capsc_pool_16bit.h */
    capsc_buffer output; /* a maximum has the type of the input; an average, either */
    capsc_pool_axis down, across;
    int32_t channels;     /* in a pixel */
    int32_t output_width; /* in pixels */
    /* The rest is for averages. */
    int32_t input_zero_point;   /* within the input's type */
    const int32_t *multipliers; /* Q32, with the division in them */
    int32_t divisor_varies;     /* 0: one multiplier; 1: one for each divisor, from 1 */
    capsc_requantization requantization;
} capsc_pool;

/* Taps of a window along one axis: the coordinate of the first, and how many. */
typedef struct {
    int32_t first, count;
} capsc_taps;

/* The taps of window `index` whose coordinates lie in [from, to). */
CAPSC_INLINE capsc_taps capsc_taps_within(const capsc_pool_axis *axis, int32_t index, int32_t from,
                                          int32_t to) {
    capsc_taps t = {index * axis->stride - axis->pad, axis->window};
    for (; t.count && t.first < from; t.count--) {
        t.first += axis->dilation;
    }
    while (t.count && t.first + (t.count - 1) * axis->dilation >= to) {
        t.count--;
    }
    return t;
}

void capsc_pool_max(const capsc_pool *layer, int8_t *arena, int32_t y);
void capsc_pool_average(const capsc_pool *layer, int8_t *arena, int32_t y);

#endif
