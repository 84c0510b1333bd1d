#include "capsc_cl_tiles_16bit.h"

CAPSC_INLINE int is_outside(const capsc_cl_axis *axis, int32_t first_output, int32_t index) {
    return (uint32_t)(first_output * axis->stride - axis->pad + index) >= (uint32_t)axis->inputs;
}

void capsc_cl_mend_padding(const capsc_team *team, const capsc_cl_tiles *layer,
                           const capsc_cl_tile *tile) {
    const int32_t fill = layer->fill, channels = layer->pixel_bytes / 2;
    const int bytes_differ = (int8_t)fill != (int8_t)(fill >> 8);
    if (!layer->packs_input || tile->channel > 0 || channels % 2 == 0 || !bytes_differ) {
        return;
    }
    const int32_t height = (tile->rows - 1) * layer->down.stride + layer->down.span;
    const int32_t width = (tile->columns - 1) * layer->across.stride + layer->across.span;
    const capsc_range mine = capsc_cl_share(team, height);
    for (int32_t y = mine.first; y < mine.end; y++) {
        capsc_i16 *const row = (capsc_i16 *)(tile->input + y * layer->pitch);
        const int is_padding = is_outside(&layer->down, tile->y, y);
        for (int32_t x = 0; x < width; x++) {
            if (is_padding || is_outside(&layer->across, tile->x, x)) {
                for (int32_t c = 0; c < channels; c++) {
                    row[x * channels + c] = (int16_t)fill;
                }
            }
        }
    }
    pi_cl_team_barrier();
}
