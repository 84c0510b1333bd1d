#include "capsc_cmsis_softmax.h"

int capsc_cmsis_softmax_row(const capsc_cmsis_softmax *layer, int8_t *arena, int32_t y) {
    arm_softmax_s8(capsc_row(&layer->input, arena, y), layer->input.row_bytes / layer->size,
                   layer->size, layer->requantization.multiplier, layer->requantization.shift,
                   -layer->cutoff, capsc_row(&layer->output, arena, y));
    return 0;
}
