/* The quick cases of capsc_look_up, for camera frames: bytes in, int8 out, and channels that take
 * turns. All may work in place, and the input is never a line buffer. */
#ifndef CAPSC_PIXELS_H
#define CAPSC_PIXELS_H

#include "capsc_base.h"

typedef struct {
    int32_t input;       /* bytes from the start of the arena */
    capsc_buffer output; /* int8, with as many bytes in a row as the input has */
    /* For each of the first four values of a row, its channel's 256 results, by the input's
     * unsigned byte. */
    const int8_t *tables[4];
} capsc_pixels;

/* x - 128, with no table. */
void capsc_pixels_flip(const capsc_pixels *layer, int8_t *arena, int32_t y);

/* A row is whole pixels of 3 channels. */
void capsc_pixels_look_up_3(const capsc_pixels *layer, int8_t *arena, int32_t y);

/* A row is whole pixels of 1, 2 or 4 channels. */
void capsc_pixels_look_up_4(const capsc_pixels *layer, int8_t *arena, int32_t y);

#endif
