#include "capsc_cl_pulp_nn.h"

#include "pulp_nn_kernels.h"

enum { SHIFT = 32, WITH_RELU = 1, WITH_BATCH_NORM = 1 };

/* The library's 32-bit variant has the same names, and must not be linked by mistake. */
typedef void convolution(const uint8_t *, uint8_t *, const int8_t *, uint8_t *, const int8_t *,
                         int64_t *, int64_t *, uint16_t, uint16_t, uint16_t, uint16_t, uint16_t,
                         uint16_t, uint16_t, uint16_t, uint16_t, uint16_t, uint16_t, uint16_t,
                         uint16_t, uint16_t, uint16_t, uint16_t, int, int);
convolution pulp_nn_conv_Co_parallel, pulp_nn_conv_Ho_parallel, pulp_nn_conv_HoWo_parallel;

void capsc_cl_pulp_nn_compute(const capsc_team *team, const capsc_cl_tiles *tiles,
                              const capsc_cl_tile *tile) {
    const capsc_cl_pulp_nn *const layer = (const capsc_cl_pulp_nn *)tiles;
    const capsc_cl_axis *const down = &tiles->down, *const across = &tiles->across;
    int64_t *const k = (int64_t *)tile->weights, *const lambda = k + tile->channels;
#define ARGUMENTS                                                                                  \
    (const uint8_t *)tile->input, (uint8_t *)team->l1 + layer->columns_at, NULL,                   \
        (uint8_t *)tile->output, (const int8_t *)(lambda + tile->channels), k, lambda, 0, SHIFT,   \
        tiles->pitch / tiles->pixel_bytes, (tile->rows - 1) * down->stride + down->span,           \
        tiles->pixel_bytes, tile->columns, tile->rows, tile->channels, across->span, down->span,   \
        0, 0, 0, 0, across->stride, down->stride, WITH_RELU, WITH_BATCH_NORM
    if (layer->split == CAPSC_CL_CO_PARALLEL) {
        pulp_nn_conv_Co_parallel(ARGUMENTS);
    } else if (layer->split == CAPSC_CL_HO_PARALLEL) {
        pulp_nn_conv_Ho_parallel(ARGUMENTS);
    } else {
        pulp_nn_conv_HoWo_parallel(ARGUMENTS);
    }

    const capsc_range mine = capsc_cl_share(team, tile->rows * tile->columns * tile->channels);
    int8_t *const output = tile->output + mine.first;
    const int32_t count = mine.end - mine.first, low = layer->low, high = layer->high;
    capsc_cl_copy(output, output, count, 4, tiles->flip);
    for (int32_t n = 0; (low > INT8_MIN || high < INT8_MAX) && n < count; n++) {
        output[n] = (int8_t)capsc_xp_min(capsc_xp_max(output[n], low), high);
    }
}
