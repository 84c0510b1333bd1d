#include "capsc_cl_pool_16bit.h"

#include "capsc_cl_tiles_16bit.h"

/* The maxima or the sums of two channels over the window that starts at `x`. */
CAPSC_INLINE void fold_window(const capsc_cl_pool *layer, const int8_t *x, int32_t so_far[2],
                              int averages) {
    const int32_t width = layer->width, step = layer->column_step;
    int32_t low = averages ? layer->bias : INT16_MIN, high = low;
    for (int32_t r = layer->height; r > 0; r--, x += layer->row_step) {
        for (int32_t s = 0; s < width; s++) {
            const int32_t word = capsc_xp_load(x + s * step);
            low = averages ? capsc_xp_sdotsp2(word, 1, low) : capsc_xp_max(low, (int16_t)word);
            high =
                averages ? capsc_xp_sdotsp2(word, 1 << 16, high) : capsc_xp_max(high, word >> 16);
        }
    }
    so_far[0] = low, so_far[1] = high;
}

/* The cores share the pairs of output values, so that a global pool keeps them all busy too. */
CAPSC_INLINE void pool(const capsc_team *team, const capsc_cl_tiles *tiles,
                       const capsc_cl_tile *tile, int averages) {
    const capsc_cl_pool *const layer = (const capsc_cl_pool *)tiles;
    const capsc_i32 *const rows = (const capsc_i32 *)(team->l1 + tiles->table_at);
    const capsc_i32 *const columns = rows + tiles->down.outputs;
    const int32_t channels = tile->channels, pairs = (channels + 1) / 2;
    const capsc_range mine = capsc_cl_share(team, tile->rows * tile->columns * pairs);
    int32_t pixel = mine.first / pairs, y = pixel / tile->columns, x = pixel - y * tile->columns;
    int32_t c = 2 * (mine.first - pixel * pairs);
    capsc_cl_mend_padding(team, tiles, tile);
    for (int32_t left = mine.end - mine.first; left > 0; left--) {
        const int32_t column = x * tiles->across.stride * channels + c;
        int32_t results[2];
        fold_window(layer, tile->input + y * tiles->down.stride * tiles->pitch + 2 * column,
                    results, averages);
        CAPSC_UNROLL
        for (int32_t n = 0; n < 2; n++) {
            if (averages) {
                const int32_t taps = rows[tile->y + y] * columns[tile->x + x];
                results[n] = capsc_xp_requantize(
                    results[n], columns[tiles->across.outputs + taps - 1], &layer->requantization);
            }
            if (c + n < channels) {
                capsc_store(tile->output, pixel * channels + c + n,
                            averages ? tiles->output_bytes : 2, results[n]);
            }
        }
        if ((c += 2) >= channels) {
            c = 0, pixel++;
            if (++x == tile->columns) {
                x = 0, y++;
            }
        }
    }
}

void capsc_cl_pool_max_16bit(const capsc_team *team, const capsc_cl_tiles *tiles,
                             const capsc_cl_tile *tile) {
    pool(team, tiles, tile, 0);
}

void capsc_cl_pool_average_16bit(const capsc_team *team, const capsc_cl_tiles *tiles,
                                 const capsc_cl_tile *tile) {
    pool(team, tiles, tile, 1);
}
