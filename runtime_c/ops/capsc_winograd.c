#include "capsc_winograd.h"

enum { COLUMN_BYTES = 4 };

/* Packs the columns that start at input pixel (y, x). `channel` is the group's first. */
static void pack_row(const capsc_winograd *layer, int8_t *arena, int8_t *to, int32_t y, int32_t x,
                     int32_t channel) {
    const int32_t step = layer->column_step, columns = layer->columns;
    int32_t first = 0, end = 0;
    if (y >= 0 && y < layer->height) {
        first = capsc_clamp((step - 1 - x) / step, 0, columns);
        end = capsc_clamp((layer->width - x + step - 1) / step, first, columns);
    }
    if (first > 0) {
        layer->pack(to, layer->padding, first, 0);
    }
    if (first < end) {
        const int8_t *const pixels = capsc_row(&layer->input, arena, y) + channel;
        layer->pack(to + first * COLUMN_BYTES, pixels + (x + first * step) * layer->pixel_bytes,
                    end - first, step * layer->pixel_bytes);
    }
    if (end < columns) {
        layer->pack(to + end * COLUMN_BYTES, layer->padding, columns - end, 0);
    }
}

/* One group's channels of the chunk that starts at output pixel (y, x). */
static void run_chunk(const capsc_winograd *layer, int8_t *arena, int32_t y, int32_t x,
                      int32_t group) {
    const int32_t down = layer->is_vertical, along = 1 - down;
    int8_t *const scratch = arena + layer->scratch;
    const int32_t *segment = layer->segments;
    for (int32_t n = layer->segment_count; n > 0; n--, segment += CAPSC_SEGMENT_VALUES) {
        for (int32_t point = 0; point < segment[CAPSC_SEGMENT_POINTS]; point++) {
            pack_row(layer, arena,
                     scratch + segment[CAPSC_SEGMENT_OFFSET] + point * layer->point_bytes,
                     segment[CAPSC_SEGMENT_ROW] + (y + point * down) * layer->stride_y,
                     segment[CAPSC_SEGMENT_COLUMN] + (x + point * along) * layer->stride_x,
                     group * (layer->pixel_bytes / layer->groups));
        }
    }
    layer->transform(scratch);

    int8_t *outputs[CAPSC_WINOGRAD_MOST_OUTPUTS];
    const int32_t channel = group * (layer->output_pixel_bytes / layer->groups);
    for (int32_t n = 0; n < layer->outputs; n++) {
        const int32_t row = capsc_clamp(y + n * down, 0, layer->output_height - 1);
        outputs[n] = capsc_row(&layer->output, arena, row) +
                     (x + n * along) * layer->output_pixel_bytes + channel;
    }
    layer->multiply((const int8_t *)layer->weights + group * layer->group_weight_bytes, scratch,
                    outputs);
}

void capsc_winograd_row(const capsc_winograd *layer, int8_t *arena, int32_t y) {
    if (layer->is_vertical && y % layer->outputs) {
        return;
    }
    /* The last chunk moves back to end with the row, and computes a few pixels again. */
    const int32_t last = layer->output_width - layer->chunk;
    for (int32_t x = 0; x < layer->output_width; x += layer->chunk) {
        for (int32_t group = 0; group < layer->groups; group++) {
            run_chunk(layer, arena, y, x < last ? x : last, group);
        }
    }
}
