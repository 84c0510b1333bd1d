/* Changes a row's quantization parameters, with a clamp. It may work in place. */
#ifndef CAPSC_REQUANTIZE_H
#define CAPSC_REQUANTIZE_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output; /* each int8 or int16 */
    int32_t count;              /* values in a row */
    int32_t input_bytes;        /* in one value: 1 or 2 */
    int32_t input_zero_point;   /* taken from each value first */
    int32_t multiplier;         /* Q32, not negative: see capsc_requantization */
    capsc_requantization requantization;
} capsc_requantize;

void capsc_requantize_part(const capsc_requantize *layer, int8_t *arena, int32_t y,
                           capsc_range part);

CAPSC_INLINE void capsc_requantize_row(const capsc_requantize *layer, int8_t *arena, int32_t y) {
    capsc_requantize_part(layer, arena, y, (capsc_range){0, layer->count});
}

#endif
