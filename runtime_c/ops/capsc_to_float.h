/* An output from int8 or int16 to float32, with a scale and an offset for each channel. The float
 * is put together from its bits. */
#ifndef CAPSC_TO_FLOAT_H
#define CAPSC_TO_FLOAT_H

#include "capsc_channels.h"

typedef struct {
    capsc_buffer input;  /* int8 or int16 */
    capsc_buffer output; /* float32 */
    capsc_channels channels;
    /* [channels][3]: exponent from -126 to 96, multiplier, and offset with |offset| < 2^30.
     *   fixed = round((x - input_zero_point) * multiplier / 2^(2 + x's bits)) + offset
     *   result = fixed * 2^exponent, with ties rounded away from 0 */
    const int32_t *parameters;
    int32_t input_bytes; /* in one value: 1 or 2 */
    int32_t input_zero_point;
} capsc_to_float;

void capsc_to_float_part(const capsc_to_float *layer, int8_t *arena, int32_t y, capsc_range part);

CAPSC_INLINE void capsc_to_float_row(const capsc_to_float *layer, int8_t *arena, int32_t y) {
    capsc_to_float_part(layer, arena, y, (capsc_range){0, layer->channels.row_values});
}

#endif
