/* A pool over a whole image, which takes one row of its input at a time. */
#ifndef CAPSC_RUNNING_H
#define CAPSC_RUNNING_H

#include "capsc_base.h"

typedef struct capsc_running capsc_running;

/* Takes the pixels of a row into each channel's maximum, or into its int32 sum. */
typedef void capsc_running_fold_fn(void *so_far, const int8_t *row, const capsc_running *layer);

struct capsc_running {
    capsc_buffer input; /* int8, or int16 for capsc_running_16bit.h */
    int32_t output; /* offset in the arena of [channels] results; a maximum has the input's type */
    capsc_running_fold_fn *fold;
    int32_t height, width, channels; /* of the input */
    /* The rest is for averages. */
    int32_t sums;       /* offset in the arena of [channels] int32 */
    int32_t first_sum;  /* -input zero point * height * width */
    int32_t multiplier; /* Q32, with the division in it */
    capsc_requantization requantization;
};

capsc_running_fold_fn capsc_running_fold_max, capsc_running_fold_sum;

/* Take input row y. The output is ready after the last. */
void capsc_running_max(const capsc_running *layer, int8_t *arena, int32_t y);
void capsc_running_average(const capsc_running *layer, int8_t *arena, int32_t y);

#endif
