/* Keeps some of a list of int8 capsules, in their order. The output may overlap the input. */
#ifndef CAPSC_SELECT_H
#define CAPSC_SELECT_H

#include "capsc_base.h"

typedef struct {
    int32_t input, output; /* offsets in the arena */
    int32_t count, size;   /* of the input's capsules */
    const uint8_t *kept;   /* a bit for each, from the lowest */
} capsc_select;

void capsc_select_run(const capsc_select *layer, int8_t *arena);

#endif
