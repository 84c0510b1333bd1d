#include "capsc_pool.h"

enum { BLOCK = 16 }; /* channels that are summed together */

static int32_t counted(const capsc_pool_axis *axis, int32_t index) {
    return capsc_taps_within(axis, index, axis->counted_from, axis->counted_to).count;
}

void capsc_pool_max(const capsc_pool *layer, int8_t *arena, int32_t y) {
    const int32_t channels = layer->channels, step = layer->across.dilation * channels;
    const capsc_taps rows = capsc_taps_within(&layer->down, y, 0, layer->down.size);
    int8_t *const output = capsc_row(&layer->output, arena, y);
    for (int32_t n = layer->output.row_bytes; n-- > 0;) {
        output[n] = INT8_MIN;
    }
    for (int32_t r = 0; r < rows.count; r++) {
        const int8_t *const row =
            capsc_row(&layer->input, arena, rows.first + r * layer->down.dilation);
        for (int32_t x = 0; x < layer->output_width; x++) {
            const capsc_taps columns = capsc_taps_within(&layer->across, x, 0, layer->across.size);
            int8_t *const best = output + x * channels;
            for (int32_t s = 0; s < columns.count; s++) {
                const int8_t *const pixel = row + columns.first * channels + s * step;
                for (int32_t c = 0; c < channels; c++) {
                    best[c] = pixel[c] > best[c] ? pixel[c] : best[c];
                }
            }
        }
    }
}

void capsc_pool_average(const capsc_pool *layer, int8_t *arena, int32_t y) {
    const int32_t channels = layer->channels, step = layer->across.dilation * channels;
    const capsc_taps rows = capsc_taps_within(&layer->down, y, 0, layer->down.size);
    const capsc_requantization requantization = layer->requantization;
    int8_t *const output = capsc_row(&layer->output, arena, y);
    for (int32_t x = 0; x < layer->output_width; x++) {
        const capsc_taps columns = capsc_taps_within(&layer->across, x, 0, layer->across.size);
        const int32_t divisor =
            layer->divisor_varies ? counted(&layer->down, y) * counted(&layer->across, x) : 1;
        const int32_t multiplier = layer->multipliers[divisor - 1];
        for (int32_t first = 0; first < channels; first += BLOCK) {
            const int32_t count = channels - first < BLOCK ? channels - first : BLOCK;
            int32_t sums[BLOCK];
            for (int32_t c = 0; c < count; c++) {
                sums[c] = -layer->input_zero_point * rows.count * columns.count;
            }
            for (int32_t r = 0; r < rows.count; r++) {
                const int8_t *const row =
                    capsc_row(&layer->input, arena, rows.first + r * layer->down.dilation);
                for (int32_t s = 0; s < columns.count; s++) {
                    const int8_t *const pixel = row + columns.first * channels + s * step + first;
                    for (int32_t c = 0; c < count; c++) {
                        sums[c] += pixel[c];
                    }
                }
            }
            for (int32_t c = 0; c < count; c++) {
                capsc_store(output, x * channels + first + c, requantization.bytes,
                            capsc_requantize_sum(sums[c], multiplier, &requantization));
            }
        }
    }
}
