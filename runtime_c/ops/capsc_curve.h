/* A function of int16 values, as straight lines between knots. It may work in place. */
#ifndef CAPSC_CURVE_H
#define CAPSC_CURVE_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input;   /* int16, with zero point 0 */
    capsc_buffer output;  /* int8 or int16 */
    const int16_t *table; /* [last + 1]; an input beyond either end gives that end's entry */
    int32_t last;         /* the index of the last entry */
    int32_t origin;       /* the index for an input of 0, which may lie outside the table */
    int32_t precision;    /* an octave of the input has 2^precision knots */
    int32_t shift;        /* fractional bits in an entry, 0 or more */
    int32_t output_bytes; /* in one result: 1 or 2 */
} capsc_curve;

void capsc_curve_part(const capsc_curve *layer, int8_t *arena, int32_t y, capsc_range part);

CAPSC_INLINE void capsc_curve_row(const capsc_curve *layer, int8_t *arena, int32_t y) {
    capsc_curve_part(layer, arena, y, (capsc_range){0, layer->input.row_bytes / 2});
}

#endif
