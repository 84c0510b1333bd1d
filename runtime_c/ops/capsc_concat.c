#include "capsc_concat.h"

void capsc_concat_row(const capsc_concat *layer, int8_t *arena, int32_t y) {
    const int32_t runs = layer->runs, step = layer->output.row_bytes / runs;
    int8_t *output = capsc_row(&layer->output, arena, y);
    for (int32_t n = 0; n < layer->count; n++) {
        const int32_t *const fields = layer->inputs + 3 * n;
        const capsc_buffer buffer = {fields[0], fields[1], fields[2]};
        const int8_t *const input = capsc_row(&buffer, arena, y);
        const int32_t bytes = buffer.row_bytes / runs;
        for (int32_t run = 0; run < runs; run++) {
            capsc_move(output + run * step, input + run * bytes, bytes);
        }
        output += bytes;
    }
}
