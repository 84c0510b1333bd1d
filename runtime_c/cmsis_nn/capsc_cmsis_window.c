#include "capsc_cmsis_window.h"

void capsc_cmsis_find_band(const capsc_cmsis_window *window, int8_t *arena, int32_t y,
                           capsc_cmsis_band *band) {
    const capsc_buffer *const ring = &window->input;
    const int32_t top = y * window->stride.h - window->padding.h;
    const int32_t bottom = top + (window->band.h - 1) * window->stride.h + window->span;
    const int32_t first = capsc_clamp(top, 0, window->image.h);
    const int32_t rows = capsc_clamp(bottom, 0, window->image.h) - first;

    band->context.buf = arena + window->scratch;
    band->context.size = window->scratch_bytes;
    band->image = window->image;
    band->image.h = rows;
    band->padding.w = window->padding.w;
    band->padding.h = first - top;
    band->input = capsc_row(ring, arena, first);
    band->output = capsc_row(&window->output, arena, y);
    if (window->gather_at >= 0 && first % ring->rows_held + rows > ring->rows_held) {
        int8_t *const gathered = arena + window->gather_at;
        for (int32_t row = 0; row < rows; row++) {
            capsc_move(gathered + row * ring->row_bytes, capsc_row(ring, arena, first + row),
                       ring->row_bytes);
        }
        band->input = gathered;
    }
}
