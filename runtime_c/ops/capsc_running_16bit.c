#include "capsc_running_16bit.h"

void capsc_running_fold_max_16bit(void *so_far, const int8_t *row, const capsc_running *layer) {
    const int32_t channels = layer->channels, end = layer->width * channels;
    for (int32_t c = 0; c < channels; c++) {
        int32_t best = capsc_load(so_far, c, 2);
        for (int32_t n = c; n < end; n += channels) {
            best = capsc_load(row, n, 2) > best ? capsc_load(row, n, 2) : best;
        }
        capsc_store(so_far, c, 2, best);
    }
}

void capsc_running_fold_sum_16bit(void *so_far, const int8_t *row, const capsc_running *layer) {
    const int32_t channels = layer->channels, end = layer->width * channels;
    capsc_i32 *const sums = so_far;
    for (int32_t c = 0; c < channels; c++) {
        uint32_t sum = (uint32_t)sums[c]; /* only the last row's sum is known to fit */
        for (int32_t n = c; n < end; n += channels) {
            sum += (uint32_t)capsc_load(row, n, 2);
        }
        sums[c] = (int32_t)sum;
    }
}

void capsc_running_max_16bit(const capsc_running *layer, int8_t *arena, int32_t y) {
    capsc_i16 *const maxima = (capsc_i16 *)(arena + layer->output);
    for (int32_t c = y == 0 ? layer->channels : 0; c-- > 0;) {
        maxima[c] = INT16_MIN;
    }
    layer->fold(maxima, capsc_row(&layer->input, arena, y), layer);
}
