/* Concatenation: a row of the output is a run of each input in turn, `runs` times over. */
#ifndef CAPSC_CONCAT_H
#define CAPSC_CONCAT_H

#include "capsc_base.h"

typedef struct {
    const int32_t *inputs; /* the three fields of a capsc_buffer, for each */
    capsc_buffer output;
    int32_t count, runs;
} capsc_concat;

void capsc_concat_row(const capsc_concat *layer, int8_t *arena, int32_t y);

#endif
