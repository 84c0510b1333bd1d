/* From one grid to another, with a clamp, a row at a time. It may work in place. */
#ifndef CAPSC_REQUANTIZE_H
#define CAPSC_REQUANTIZE_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output;
    int32_t count; /* values in a row */
    int32_t input_bytes, input_zero_point;
    int32_t multiplier;
    capsc_requantization requantization;
} capsc_requantize;

void capsc_requantize_part(const capsc_requantize *layer, int8_t *arena, int32_t y,
                           capsc_range part);

CAPSC_INLINE void capsc_requantize_row(const capsc_requantize *layer, int8_t *arena, int32_t y) {
    capsc_requantize_part(layer, arena, y, (capsc_range){0, layer->count});
}

#endif
