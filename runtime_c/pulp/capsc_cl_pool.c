#include "capsc_cl_pool.h"

#include "capsc_xpulp_loops.h"

CAPSC_INLINE void take_max(const capsc_cl_pool *layer, const int8_t *x, int8_t *output,
                           int32_t count) {
    int32_t best = (int32_t)0x80808080;
    for (int32_t r = 0; r < layer->height; r++) {
        best = capsc_xp_max_of(best, x + r * layer->row_step, layer->width, layer->column_step);
    }
    if (count == 4 && (uintptr_t)output % 4 == 0) {
        *(capsc_i32 *)output = best;
        return;
    }
    for (int32_t c = 0; c < count; c++) {
        output[c] = (int8_t)capsc_xp_byte(best, c);
    }
}

CAPSC_INLINE void take_average(const capsc_cl_pool *layer, const int8_t *x, int8_t *output,
                               int32_t count, int32_t multiplier) {
    const capsc_requantization requantization = layer->requantization;
    int32_t sums[4] = {layer->bias, layer->bias, layer->bias, layer->bias};
    for (int32_t r = 0; r < layer->height; r++) {
        capsc_xp_add_lanes(sums, x + r * layer->row_step, layer->width, layer->column_step);
    }
    CAPSC_UNROLL
    for (int32_t c = 0; c < 4; c++) {
        if (c < count) {
            capsc_store(output, c, requantization.bytes,
                        capsc_xp_requantize(sums[c], multiplier, &requantization));
        }
    }
}

/* The cores share the words of the output, so that a global pool keeps them all busy too. */
CAPSC_INLINE void pool(const capsc_team *team, const capsc_cl_tiles *tiles,
                       const capsc_cl_tile *tile, int32_t averages) {
    const capsc_cl_pool *const layer = (const capsc_cl_pool *)tiles;
    const capsc_i32 *const rows = (const capsc_i32 *)(team->l1 + tiles->table_at);
    const capsc_i32 *const columns = rows + tiles->down.outputs;
    const int32_t channels = tile->channels, words = (channels + 3) / 4;
    const int32_t bytes = tiles->output_bytes;
    const capsc_range mine = capsc_cl_share(team, tile->rows * tile->columns * words);
    int32_t pixel = mine.first / words, y = pixel / tile->columns, x = pixel - y * tile->columns;
    for (; pixel * words < mine.end; pixel++) {
        const int8_t *const window = tile->input + y * tiles->down.stride * tiles->pitch +
                                     x * tiles->across.stride * channels;
        const int32_t end = capsc_xp_min(4 * (mine.end - pixel * words), channels);
        for (int32_t c = capsc_xp_max(4 * (mine.first - pixel * words), 0); c < end; c += 4) {
            int8_t *const output = tile->output + (pixel * channels + c) * bytes;
            const int32_t count = capsc_xp_min(channels - c, 4);
            if (averages) {
                const int32_t taps = rows[tile->y + y] * columns[tile->x + x];
                take_average(layer, window + c, output, count,
                             columns[tiles->across.outputs + taps - 1]);
            } else {
                take_max(layer, window + c, output, count);
            }
        }
        if (++x == tile->columns) {
            x = 0;
            y++;
        }
    }
}

void capsc_cl_pool_max(const capsc_team *team, const capsc_cl_tiles *tiles,
                       const capsc_cl_tile *tile) {
    pool(team, tiles, tile, 0);
}

void capsc_cl_pool_average(const capsc_team *team, const capsc_cl_tiles *tiles,
                           const capsc_cl_tile *tile) {
    pool(team, tiles, tile, 1);
}
