#include "capsc_table.h"

void capsc_table_row(const capsc_table *layer, int8_t *arena, int32_t y) {
    const int8_t *const input = capsc_row(&layer->input, arena, y);
    int8_t *const output = capsc_row(&layer->output, arena, y);
    const int32_t count = layer->input.row_bytes;
    if (layer->output_bytes == 1) {
        const int8_t *const table = (const int8_t *)layer->table + 128;
        for (int32_t n = 0; n < count; n++) {
            output[n] = table[input[n]];
        }
    } else {
        const int16_t *const table = (const int16_t *)layer->table + 128;
        for (int32_t n = 0; n < count; n++) {
            ((capsc_i16 *)output)[n] = table[input[n]];
        }
    }
}
