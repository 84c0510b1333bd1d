#include "capsc_cl_tiles.h"

#include "capsc_xpulp_loops.h"

/* The inputs under a tile, along one axis. */
typedef struct {
    int32_t length;         /* with the padding */
    int32_t before, inside; /* how many are padding at the start, and how many are in the image */
    int32_t first;          /* of those in the image */
} input_span;

CAPSC_INLINE input_span span_of(const capsc_cl_axis *axis, int32_t output, int32_t count) {
    const int32_t start = output * axis->stride - axis->pad;
    const int32_t length = (count - 1) * axis->stride + axis->span;
    const int32_t first = capsc_xp_max(start, 0), end = capsc_xp_min(start + length, axis->inputs);
    return (input_span){length, capsc_xp_min(first - start, length), capsc_xp_max(end - first, 0),
                        first};
}

void capsc_cl_copy(int8_t *to, const int8_t *from, int32_t bytes, int32_t step, int32_t flip) {
    const int32_t byte_step = step / 4;
    for (; bytes > 0 && (uintptr_t)to % 4; bytes--, from += byte_step) {
        *to++ = (int8_t)(*from ^ flip);
    }
    if (bytes >= 4) {
        capsc_xp_copy((capsc_i32 *)to, from, bytes / 4, step, flip);
    }
    for (int32_t n = bytes & ~3; n < bytes; n++) {
        to[n] = (int8_t)(from[n * byte_step] ^ flip);
    }
}

/* Copies the input that has arrived into the tile, with its padding. The cores share the pixels. */
static void pack_input(const capsc_team *team, const capsc_cl_tiles *layer,
                       const capsc_cl_tile *tile) {
    const input_span down = span_of(&layer->down, tile->y, tile->rows);
    const input_span across = span_of(&layer->across, tile->x, tile->columns);
    const int32_t pixel_bytes = layer->pixel_bytes, width = across.length;
    const int8_t *const arrived = team->l1 + layer->input_at[0];
    const int8_t *const fill = (const int8_t *)&layer->fill;
    const capsc_range mine = capsc_cl_share(team, down.length * width);
    for (int32_t row = mine.first / width; row * width < mine.end; row++) {
        const int32_t left = capsc_xp_max(mine.first - row * width, 0);
        const int32_t right = capsc_xp_min(mine.end - row * width, width);
        const int32_t y = row - down.before, count = y >= 0 && y < down.inside ? across.inside : 0;
        const int32_t from = capsc_clamp(across.before, left, right);
        const int32_t to = capsc_clamp(across.before + count, left, right);
        int8_t *const packed = tile->input + row * layer->pitch;
        if (left < from) {
            capsc_cl_copy(packed + left * pixel_bytes, fill, (from - left) * pixel_bytes, 0,
                          layer->flip);
        }
        if (from < to) {
            capsc_cl_copy(packed + from * pixel_bytes,
                          arrived + (y * count + from - across.before) * pixel_bytes,
                          (to - from) * pixel_bytes, 4, layer->flip);
        }
        if (to < right) {
            capsc_cl_copy(packed + to * pixel_bytes, fill, (right - to) * pixel_bytes, 0,
                          layer->flip);
        }
    }
}

static void fetch_input(const capsc_team *team, const capsc_cl_tiles *layer,
                        const capsc_cl_tile *tile) {
    const input_span down = span_of(&layer->down, tile->y, tile->rows);
    const input_span across = span_of(&layer->across, tile->x, tile->columns);
    const int32_t pixel_bytes = layer->pixel_bytes, l2_pixel_bytes = layer->l2_pixel_bytes;
    const int32_t row = layer->across.inputs * l2_pixel_bytes, line = across.inside * pixel_bytes;
    const int8_t *const from = team->arena + layer->input + down.first * row +
                               across.first * l2_pixel_bytes + tile->group * pixel_bytes;
    int8_t *const to = layer->packs_input ? team->l1 + layer->input_at[0] : tile->input;
    if (pixel_bytes == l2_pixel_bytes) {
        capsc_cl_move(team, PI_CL_DMA_DIR_EXT2LOC, from, to, line, down.inside, row);
    } else if (across.inside == layer->across.inputs) {
        capsc_cl_move(team, PI_CL_DMA_DIR_EXT2LOC, from, to, pixel_bytes,
                      down.inside * across.inside, l2_pixel_bytes);
    } else {
        for (int32_t y = 0; y < down.inside; y++) {
            capsc_cl_move(team, PI_CL_DMA_DIR_EXT2LOC, from + y * row, to + y * line, pixel_bytes,
                          across.inside, l2_pixel_bytes);
        }
    }
}

/* If one slice holds every filter, the first tile fetches them for all. */
CAPSC_INLINE int32_t has_new_weights(const capsc_cl_tiles *layer, const capsc_cl_tile *tile) {
    return layer->groups > 1 || layer->slice < layer->group_outputs || (tile->y | tile->x) == 0;
}

CAPSC_INLINE const int8_t *stored_weights(const capsc_cl_tiles *layer, const capsc_cl_tile *tile) {
    return layer->weights + tile->group * layer->group_weight_bytes + tile->weight_bytes_before;
}

static void fetch(const capsc_team *team, const capsc_cl_tiles *layer, const capsc_cl_tile *tile) {
    if (tile->channel == 0) {
        fetch_input(team, layer, tile);
    }
    if (layer->weights && !layer->weights_in_l2 && has_new_weights(layer, tile)) {
        const int32_t left = layer->group_weight_bytes - tile->weight_bytes_before;
        capsc_cl_fetch(team, stored_weights(layer, tile),
                       layer->expand ? team->l1 + layer->weights_at[0] : tile->weights,
                       capsc_xp_min(layer->slice_weight_bytes, left));
    }
}

static void store(const capsc_team *team, const capsc_cl_tiles *layer, const capsc_cl_tile *tile) {
    const int32_t bytes = layer->output_bytes,
                  l2_pixel_bytes = layer->groups * layer->group_outputs * bytes;
    const int32_t first = (tile->y * layer->across.outputs + tile->x) * l2_pixel_bytes +
                          (tile->group * layer->group_outputs + tile->channel) * bytes;
    capsc_cl_move(team, PI_CL_DMA_DIR_LOC2EXT, team->arena + layer->output + first, tile->output,
                  tile->channels * bytes, tile->rows * tile->columns, l2_pixel_bytes);
}

CAPSC_INLINE void set_size(const capsc_cl_tiles *layer, capsc_cl_tile *tile) {
    tile->rows = capsc_xp_min(layer->down.tile, layer->down.outputs - tile->y);
    tile->columns = capsc_xp_min(layer->across.tile, layer->across.outputs - tile->x);
    tile->channels = capsc_xp_min(layer->slice, layer->group_outputs - tile->channel);
    if (layer->weights_in_l2) {
        tile->weights = (int8_t *)stored_weights(layer, tile);
    }
}

CAPSC_INLINE int8_t *other_buffer(int8_t *l1, const int32_t at[2], const int8_t *buffer) {
    return l1 + at[buffer == l1 + at[0]];
}

/* Makes `tile` the next one. Past the last, it has no rows. */
static void advance(const capsc_team *team, const capsc_cl_tiles *layer, capsc_cl_tile *tile) {
    tile->weight_bytes_before += layer->slice_weight_bytes;
    if ((tile->channel += layer->slice) >= layer->group_outputs) {
        tile->channel = tile->weight_bytes_before = 0;
        tile->input =
            layer->packs_input ? tile->input : other_buffer(team->l1, layer->input_at, tile->input);
        if (++tile->group == layer->groups) {
            tile->group = 0;
            if ((tile->x += layer->across.tile) >= layer->across.outputs) {
                tile->x = 0;
                tile->y += layer->down.tile;
            }
        }
    }
    if (!layer->expand && has_new_weights(layer, tile)) {
        tile->weights = other_buffer(team->l1, layer->weights_at, tile->weights);
    }
    tile->output = other_buffer(team->l1, layer->output_at, tile->output);
    set_size(layer, tile);
}

/* What the cores must do to a tile between its arrival and `compute`. */
static void rearrange(const capsc_team *team, const capsc_cl_tiles *layer,
                      const capsc_cl_tile *tile) {
    const int32_t packs = layer->packs_input && tile->channel == 0;
    const int32_t expands = layer->expand && has_new_weights(layer, tile);
    if (packs) {
        pack_input(team, layer, tile);
    }
    if (expands) {
        layer->expand(team, layer, tile);
    }
    if (packs || expands) {
        pi_cl_team_barrier();
    }
}

void capsc_cl_tiles_run(const capsc_team *team, const capsc_cl_tiles *layer, int32_t bytes) {
    layer = capsc_cl_adopt(team, layer, bytes);
    const int32_t drives_dma = team->core == 0;
    capsc_cl_tile tile, next;
    next.y = next.x = next.group = next.channel = next.weight_bytes_before = 0;
    next.input = team->l1 + layer->input_at[1];
    next.weights = team->l1 + layer->weights_at[1];
    next.output = team->l1 + layer->output_at[1];
    set_size(layer, &next);
    if (drives_dma) {
        fetch(team, layer, &next);
        capsc_cl_fetch(team, layer->table, team->l1 + layer->table_at, layer->table_bytes);
    }
    capsc_cl_join(team);
    while (next.rows > 0) {
        tile = next;
        advance(team, layer, &next);
        rearrange(team, layer, &tile);
        if (drives_dma && next.rows > 0 && layer->double_buffered) {
            fetch(team, layer, &next);
        }
        layer->compute(team, layer, &tile);
        capsc_cl_join(team);
        if (drives_dma) {
            store(team, layer, &tile);
        }
        if (!layer->double_buffered) {
            if (drives_dma && next.rows > 0) {
                fetch(team, layer, &next);
            }
            capsc_cl_join(team);
        }
    }
    capsc_cl_join(team);
}
