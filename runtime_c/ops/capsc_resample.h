/* output[y][x] = input[rows[y]][columns[x]], or `fill` where either is negative.
 * Coordinates count in 1/1024 of a pixel. Between pixels, the result is bilinear. */
#ifndef CAPSC_RESAMPLE_H
#define CAPSC_RESAMPLE_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output; /* of one type and the same quantization parameters */
    const int32_t *rows;        /* [output height], Q10 */
    const int32_t *columns;     /* [output_width], Q10 */
    int32_t output_width;       /* in pixels */
    int32_t channels;           /* in a pixel */
    int32_t bytes;              /* in one value: 1 or 2 */
    int32_t fill;               /* a quantized value, within the output's type */
} capsc_resample;

void capsc_resample_row(const capsc_resample *layer, int8_t *arena, int32_t y);

#endif
