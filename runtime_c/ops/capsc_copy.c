#include "capsc_copy.h"

void capsc_copy_part(const capsc_copy *layer, int8_t *arena, capsc_range part) {
    const int32_t inner = layer->loops - 1, bytes = layer->bytes;
    const int32_t extent = layer->extents[inner], stride = layer->strides[inner];
    for (int32_t at = part.first, run = at / extent; at < part.end; run++) {
        const int32_t count = capsc_run_end(part, run, extent) - at;
        int32_t from = layer->start + (at - run * extent) * stride;
        for (int32_t loop = inner - 1, rest = run; loop >= 0; loop--) {
            from += rest % layer->extents[loop] * layer->strides[loop];
            rest /= layer->extents[loop];
        }
        const int8_t *const input = arena + layer->input + from * bytes;
        int8_t *const output = arena + layer->output + at * bytes;
        at += count;
        if (bytes == 1) {
            for (int32_t n = 0; n < count; n++) {
                output[n] = input[n * stride];
            }
        } else {
            for (int32_t n = 0; n < count; n++) {
                capsc_store(output, n, 2, capsc_load(input, n * stride, 2));
            }
        }
    }
}
