/* An input of any type to int8 or int16, with a scale and an offset for each channel. It may work
 * in place. A float is read by its bits: NaN counts as 0, and an infinity saturates. */
#ifndef CAPSC_NORMALIZE_H
#define CAPSC_NORMALIZE_H

#include "capsc_channels.h"

enum { CAPSC_INT8, CAPSC_UINT8, CAPSC_INT16, CAPSC_FLOAT32 };

typedef struct {
    capsc_buffer input;  /* of `input_type` */
    capsc_buffer output; /* int8 or int16 */
    capsc_channels channels;
    /* [channels][4]: exponent, centre, multiplier and level, with |centre| < 2^30.
     *   fixed = x * 2^exponent, rounded towards 0 and saturated to under 2^30
     *   result = round((fixed - centre) * multiplier / 2^24) + level, saturated */
    const int32_t *parameters;
    int32_t input_type;   /* CAPSC_INT8 and so on */
    int32_t output_bytes; /* in one result: 1 or 2 */
} capsc_normalize;

void capsc_normalize_part(const capsc_normalize *layer, int8_t *arena, int32_t y, capsc_range part);

CAPSC_INLINE void capsc_normalize_row(const capsc_normalize *layer, int8_t *arena, int32_t y) {
    capsc_normalize_part(layer, arena, y, (capsc_range){0, layer->channels.row_values});
}

#endif
