/* A function of int16 values, as straight lines between knots. It may work in place. */
#ifndef CAPSC_CURVE_H
#define CAPSC_CURVE_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output;
    const int16_t *table; /* its ends extend for ever */
    int32_t last, origin; /* the last entry, and that for 0 */
    int32_t precision;    /* an octave has 2^precision knots */
    int32_t shift;        /* bits that an entry has below the output's step */
    int32_t output_bytes;
} capsc_curve;

void capsc_curve_part(const capsc_curve *layer, int8_t *arena, int32_t y, capsc_range part);

CAPSC_INLINE void capsc_curve_row(const capsc_curve *layer, int8_t *arena, int32_t y) {
    capsc_curve_part(layer, arena, y, (capsc_range){0, layer->input.row_bytes / 2});
}

#endif
