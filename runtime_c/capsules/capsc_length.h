/* The length of each int16 capsule: floor(sqrt(sum of squares + epsilon)), requantized. */
#ifndef CAPSC_LENGTH_H
#define CAPSC_LENGTH_H

#include "capsc_base.h"

typedef struct {
    uint64_t epsilon;
    int32_t input, output; /* offsets in the arena */
    int32_t count, size;
    int32_t multiplier;
    capsc_requantization requantization;
} capsc_length;

void capsc_length_run(const capsc_length *layer, int8_t *arena);

#endif
