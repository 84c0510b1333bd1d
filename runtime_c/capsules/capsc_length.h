/* The length of each int16 capsule: floor(sqrt(sum of squares + epsilon)), requantized. */
#ifndef CAPSC_LENGTH_H
#define CAPSC_LENGTH_H

#include "capsc_base.h"

typedef struct {
    uint64_t epsilon;   /* in squared steps of the input; it may be 0 */
    int32_t input;      /* offset in the arena of [count][size] int16, with zero point 0 */
    int32_t output;     /* offset in the arena of [count] int8 or int16 */
    int32_t count;      /* capsules */
    int32_t size;       /* values in a capsule */
    int32_t multiplier; /* Q32, not negative: see capsc_requantization */
    capsc_requantization requantization;
} capsc_length;

void capsc_length_run(const capsc_length *layer, int8_t *arena);

#endif
