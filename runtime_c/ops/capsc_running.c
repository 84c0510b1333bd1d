#include "capsc_running.h"

void capsc_running_fold_max(void *so_far, const int8_t *row, const capsc_running *layer) {
    const int32_t channels = layer->channels, end = layer->width * channels;
    int8_t *const maxima = so_far;
    for (int32_t c = 0; c < channels; c++) {
        int8_t best = maxima[c];
        for (int32_t n = c; n < end; n += channels) {
            best = row[n] > best ? row[n] : best;
        }
        maxima[c] = best;
    }
}

void capsc_running_fold_sum(void *so_far, const int8_t *row, const capsc_running *layer) {
    const int32_t channels = layer->channels, end = layer->width * channels;
    capsc_i32 *const sums = so_far;
    for (int32_t c = 0; c < channels; c++) {
        int32_t sum = sums[c];
        for (int32_t n = c; n < end; n += channels) {
            sum += row[n];
        }
        sums[c] = sum;
    }
}

void capsc_running_max(const capsc_running *layer, int8_t *arena, int32_t y) {
    int8_t *const output = arena + layer->output;
    for (int32_t c = y == 0 ? layer->channels : 0; c-- > 0;) {
        output[c] = INT8_MIN;
    }
    layer->fold(output, capsc_row(&layer->input, arena, y), layer);
}

void capsc_running_average(const capsc_running *layer, int8_t *arena, int32_t y) {
    const int32_t channels = layer->channels, first_sum = layer->first_sum;
    capsc_i32 *const sums = (capsc_i32 *)(arena + layer->sums);
    for (int32_t c = y == 0 ? channels : 0; c-- > 0;) {
        sums[c] = first_sum;
    }
    layer->fold(sums, capsc_row(&layer->input, arena, y), layer);
    if (y == layer->height - 1) {
        const capsc_requantization requantization = layer->requantization;
        const int32_t multiplier = layer->multiplier;
        int8_t *const output = arena + layer->output;
        for (int32_t c = 0; c < channels; c++) {
            capsc_store(output, c, requantization.bytes,
                        capsc_requantize_sum(sums[c], multiplier, &requantization));
        }
    }
}
