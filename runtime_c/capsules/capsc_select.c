#include "capsc_select.h"

void capsc_select_run(const capsc_select *layer, int8_t *arena) {
    const int32_t count = layer->count, size = layer->size;
    const int8_t *input = arena + layer->input;
    int8_t *output = arena + layer->output;
    for (int32_t i = 0; i < count; i++, input += size) {
        if (layer->kept[i >> 3] >> (i & 7) & 1) {
            for (int32_t k = 0; k < size; k++) {
                *output++ = input[k];
            }
        }
    }
}
