#include "capsc_pool_16bit.h"

enum { BLOCK = 16 }; /* channels that are pooled together */

/* How many taps of window `index` add to the divisor. */
CAPSC_INLINE int32_t counted(const capsc_pool_axis *axis, int32_t index) {
    return capsc_taps_within(axis, index, axis->counted_from, axis->counted_to).count;
}

/* Takes `count` channels of a window, from channel `first`, into their maxima or their sums. */
CAPSC_INLINE void fold_window(const capsc_pool *layer, int8_t *arena, capsc_taps rows,
                              capsc_taps columns, int32_t first, int32_t count, int32_t *so_far,
                              int is_max) {
    const int32_t channels = layer->channels, step = layer->across.dilation * channels;
    for (int32_t r = 0; r < rows.count; r++) {
        const capsc_i16 *const row = (const capsc_i16 *)capsc_row(
            &layer->input, arena, rows.first + r * layer->down.dilation);
        for (int32_t s = 0; s < columns.count; s++) {
            const capsc_i16 *const pixel = row + columns.first * channels + s * step + first;
            for (int32_t c = 0; c < count; c++) {
                so_far[c] = !is_max                ? so_far[c] + pixel[c] - layer->input_zero_point
                            : pixel[c] > so_far[c] ? pixel[c]
                                                   : so_far[c];
            }
        }
    }
}

CAPSC_INLINE void pool_row(const capsc_pool *layer, int8_t *arena, int32_t y, int is_max) {
    const int32_t channels = layer->channels;
    const capsc_taps rows = capsc_taps_within(&layer->down, y, 0, layer->down.size);
    const capsc_requantization requantization = layer->requantization;
    int8_t *const output = capsc_row(&layer->output, arena, y);
    for (int32_t x = 0; x < layer->output_width; x++) {
        const capsc_taps columns = capsc_taps_within(&layer->across, x, 0, layer->across.size);
        const int32_t divisor = !is_max && layer->divisor_varies
                                    ? counted(&layer->down, y) * counted(&layer->across, x)
                                    : 1;
        for (int32_t first = 0; first < channels; first += BLOCK) {
            const int32_t count = channels - first < BLOCK ? channels - first : BLOCK;
            int32_t results[BLOCK];
            for (int32_t c = 0; c < count; c++) {
                results[c] = is_max ? INT16_MIN : 0;
            }
            fold_window(layer, arena, rows, columns, first, count, results, is_max);
            for (int32_t c = 0; c < count; c++) {
                const int32_t result =
                    is_max ? results[c]
                           : capsc_requantize_sum(results[c], layer->multipliers[divisor - 1],
                                                  &requantization);
                capsc_store(output, x * channels + first + c, is_max ? 2 : requantization.bytes,
                            result);
            }
        }
    }
}

void capsc_pool_max_16bit(const capsc_pool *layer, int8_t *arena, int32_t y) {
    pool_row(layer, arena, y, 1);
}

void capsc_pool_average_16bit(const capsc_pool *layer, int8_t *arena, int32_t y) {
    pool_row(layer, arena, y, 0);
}
