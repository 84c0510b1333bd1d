#include "capsc_resample.h"

enum { BITS = 10, ONE = 1 << BITS };

/* The pixel between four others. Their weights add up to ONE * ONE. */
static void blend(const capsc_resample *layer, int8_t *pixel, const int8_t *above,
                  const int8_t *below, int32_t down, int32_t across) {
    const int32_t channels = layer->channels, right = across ? channels : 0;
    const int32_t w11 = down * across, w10 = down * ONE - w11, w01 = across * ONE - w11;
    const int32_t w00 = ONE * ONE - w01 - w10 - w11;
    if (layer->bytes == 1) {
        for (const int8_t *const end = pixel + channels; pixel < end; above++, below++) {
            *pixel++ = (int8_t)((ONE * ONE / 2 + above[0] * w00 + above[right] * w01 +
                                 below[0] * w10 + below[right] * w11) >>
                                2 * BITS);
        }
        return;
    }
    const capsc_i16 *const a = (const capsc_i16 *)above, *const b = (const capsc_i16 *)below;
    for (int32_t c = 0; c < channels; c++) {
        const int64_t sum = capsc_product(a[c], w00) + capsc_product(a[c + right], w01) +
                            capsc_product(b[c], w10) + capsc_product(b[c + right], w11);
        capsc_store(pixel, c, 2, (int32_t)((sum + ONE * ONE / 2) >> 2 * BITS));
    }
}

void capsc_resample_row(const capsc_resample *layer, int8_t *arena, int32_t y) {
    const int32_t row = layer->rows[y], pixel_bytes = layer->channels * layer->bytes;
    const int8_t *const above = capsc_row(&layer->input, arena, row < 0 ? 0 : row / ONE);
    const int8_t *const below =
        capsc_row(&layer->input, arena, row < 0 ? 0 : (row + ONE - 1) / ONE);
    int8_t *pixel = capsc_row(&layer->output, arena, y);
    for (int32_t x = 0; x < layer->output_width; x++, pixel += pixel_bytes) {
        const int32_t column = layer->columns[x];
        if (row < 0 || column < 0) {
            for (int32_t c = 0; c < layer->channels; c++) {
                capsc_store(pixel, c, layer->bytes, layer->fill);
            }
        } else if ((row | column) % ONE == 0) {
            capsc_move(pixel, above + column / ONE * pixel_bytes, pixel_bytes);
        } else {
            const int32_t left = column / ONE * pixel_bytes;
            blend(layer, pixel, above + left, below + left, row % ONE, column % ONE);
        }
    }
}
