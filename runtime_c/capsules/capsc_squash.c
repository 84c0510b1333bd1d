#include "capsc_squash.h"

int32_t capsc_gain_at(const capsc_gain *gain, uint64_t q, int32_t *shift) {
    return capsc_inline_gain(gain, q, shift);
}

void capsc_squash_capsules(const void *input, void *output, int32_t count, const int16_t *table,
                           const capsc_squash *layer) {
    const capsc_gain gain = {table, layer->gain.shift};
    const int32_t size = layer->size, bytes = layer->output_bytes;
    const int32_t high = bytes == 1 ? INT8_MAX : INT16_MAX;
    for (int32_t first = 0; first < count * size; first += size) {
        const capsc_i16 *const s = (const capsc_i16 *)input + first;
        uint64_t q = 0;
        for (int32_t d = 0; d < size; d++) {
            q += (uint32_t)(s[d] * s[d]);
        }
        int32_t shift;
        const int32_t factor = capsc_gain_at(&gain, q, &shift);
        for (int32_t d = 0; d < size; d++) {
            const int32_t y = (s[d] * factor + ((1 << shift) >> 1)) >> shift;
            capsc_store(output, first + d, bytes, capsc_clamp(y, -high - 1, high));
        }
    }
}

void capsc_squash_row(const capsc_squash *layer, int8_t *arena, int32_t y) {
    layer->squash(capsc_row(&layer->input, arena, y), capsc_row(&layer->output, arena, y),
                  layer->count, layer->gain.table, layer);
}
