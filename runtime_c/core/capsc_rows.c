#include "capsc_rows.h"

void capsc_rows_row(const capsc_rows *layer, int8_t *arena, int32_t y) {
    int8_t *const output = capsc_row(&layer->output, arena, y);
    if (layer->pair) {
        layer->pair(output, capsc_row(&layer->a, arena, y), capsc_row(&layer->b, arena, y));
        return;
    }
    const int32_t top = y * layer->stride - layer->top;
    const int32_t first = capsc_clamp(top, 0, layer->height);
    const int32_t count = capsc_clamp(top + layer->window_height, 0, layer->height) - first;
    layer->window(output, capsc_row(&layer->a, arena, first), count,
                  arena + layer->a.offset + layer->a.rows_held * layer->a.row_bytes);
}
