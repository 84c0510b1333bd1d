#include "capsc_cl_conv.h"

static void multiply(const capsc_cl_conv *layer, const capsc_cl_tile *tile,
                     capsc_cl_multiply_fn *const routines[2], capsc_range blocks,
                     capsc_range pixels) {
    const capsc_cl_tiles *const tiles = &layer->tiles;
    const int32_t y = pixels.first < tile->columns ? 0 : pixels.first / tile->columns;
    const int32_t x = pixels.first - y * tile->columns, channel = 4 * blocks.first;
    const int32_t down = tiles->down.stride * tiles->pitch,
                  across = tiles->across.stride * tiles->pixel_bytes;
    capsc_cl_product product;
    product.window = tile->input + y * down + x * across + channel * layer->depthwise_bytes;
    product.output = tile->output + (pixels.first * tile->channels + channel) * tiles->output_bytes;
    product.remaining = tile->columns - x;
    product.columns = tile->columns;
    product.wrap = down - tile->columns * across;
    product.step = tile->channels * tiles->output_bytes;
    product.weights = tile->weights + blocks.first * layer->block_bytes;
    product.weights_end = tile->weights + blocks.end * layer->block_bytes;
    if ((product.count = (pixels.end - pixels.first) >> 2)) {
        routines[1](&product);
    }
    if ((product.count = (pixels.end - pixels.first) & 3)) {
        routines[0](&product);
    }
}

void capsc_cl_conv_compute(const capsc_team *team, const capsc_cl_tiles *tiles,
                           const capsc_cl_tile *tile) {
    const capsc_cl_conv *const layer = (const capsc_cl_conv *)tiles;
    const int32_t blocks = (tile->channels + 3) / 4, pixels = tile->rows * tile->columns;
    const int32_t unit_pixels = layer->unit_pixels;
    const int32_t units =
        unit_pixels == 4 ? (pixels + 3) / 4 : (pixels + unit_pixels - 1) / unit_pixels;
    const capsc_range mine = capsc_cl_share(team, layer->by_channels ? blocks * units : units);
    for (int32_t at = mine.first; at < mine.end;) {
        const int32_t block = at < units ? 0 : at / units, first = at - block * units;
        const int32_t end = capsc_xp_min(units, first + mine.end - at);
        const int32_t whole =
            layer->by_channels && end - first == units ? (mine.end - at) / units : 1;
        const int32_t last = layer->by_channels ? block + whole : blocks;
        const int32_t full = capsc_xp_min(last, tile->channels / 4);
        const capsc_range share = {first * unit_pixels, capsc_xp_min(end * unit_pixels, pixels)};
        if (block < full) {
            multiply(layer, tile, layer->whole, (capsc_range){block, full}, share);
        }
        if (full < last) {
            multiply(layer, tile, layer->partial, (capsc_range){full, last}, share);
        }
        at += whole * (end - first);
    }
}

void capsc_cl_conv_expand_depthwise(const capsc_team *team, const capsc_cl_tiles *tiles,
                                    const capsc_cl_tile *tile) {
    const int32_t words = ((const capsc_cl_conv *)tiles)->block_bytes / 4, taps = words / 4 - 2;
    const capsc_range mine = capsc_cl_share(team, (tile->channels + 3) / 4);
    const capsc_i32 *from =
        (const capsc_i32 *)(team->l1 + tiles->weights_at[0]) + mine.first * (taps + 8);
    capsc_i32 *to = (capsc_i32 *)tile->weights + mine.first * words;
    for (int32_t block = mine.first; block < mine.end; block++, from += taps + 8, to += words) {
        for (int32_t c = 0; c < 4; c++) {
            to[c] = from[c];
            to[words - 4 + c] = from[4 + taps + c];
        }
        for (int32_t n = 1; n <= taps; n++) {
            const uint32_t weights = (uint32_t)from[3 + n];
            CAPSC_UNROLL
            for (int32_t c = 0; c < 4; c++) {
                to[4 * n + c] = (int32_t)(weights & 0xFFu << 8 * c);
            }
        }
    }
}
