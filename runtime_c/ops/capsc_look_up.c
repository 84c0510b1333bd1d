#include "capsc_look_up.h"

void capsc_look_up_part(const capsc_look_up *layer, int8_t *arena, int32_t y, capsc_range part) {
    const capsc_look_up l = *layer;
    const uint8_t *const input = (const uint8_t *)capsc_row(&l.input, arena, y);
    int8_t *const output = capsc_row(&l.output, arena, y);
    capsc_channel_cursor cursor = capsc_channel_at(&l.channels, y, part.first);
    for (int32_t n = part.first; n < part.end; n++) {
        const int32_t entry = 256 * capsc_channel_next(&l.channels, &cursor) + input[n];
        capsc_store(output, n, l.output_bytes, capsc_load(l.tables, entry, l.output_bytes));
    }
}
