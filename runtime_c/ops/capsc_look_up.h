/* An 8-bit input, through a table for each channel. It may work in place. */
#ifndef CAPSC_LOOK_UP_H
#define CAPSC_LOOK_UP_H

#include "capsc_channels.h"

typedef struct {
    capsc_buffer input;  /* int8 or uint8 */
    capsc_buffer output; /* int8 or int16 */
    capsc_channels channels;
    const void *tables;   /* [channels][256] of the output's type, by the input's unsigned byte */
    int32_t output_bytes; /* in one result: 1 or 2 */
} capsc_look_up;

void capsc_look_up_part(const capsc_look_up *layer, int8_t *arena, int32_t y, capsc_range part);

CAPSC_INLINE void capsc_look_up_row(const capsc_look_up *layer, int8_t *arena, int32_t y) {
    capsc_look_up_part(layer, arena, y, (capsc_range){0, layer->channels.row_values});
}

#endif
