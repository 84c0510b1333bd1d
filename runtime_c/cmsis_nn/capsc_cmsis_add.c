#include "capsc_cmsis_add.h"

/* The library takes (x + offset) * 2^HEADROOM * multiplier / 2^31, which is then exact. */
enum { HEADROOM = 16, PER_WEIGHT = 1 << (31 - HEADROOM) };

int capsc_cmsis_add_row(const capsc_cmsis_add *layer, int8_t *arena, int32_t y) {
    return arm_elementwise_add_s8(
        capsc_row(&layer->a.buffer, arena, y), capsc_row(&layer->b.buffer, arena, y),
        layer->a.offset, layer->a.weight * PER_WEIGHT, 0, layer->b.offset,
        layer->b.weight * PER_WEIGHT, 0, HEADROOM, capsc_row(&layer->output, arena, y),
        layer->output_offset, layer->requantization.multiplier, layer->requantization.shift,
        layer->activation.min, layer->activation.max, layer->output.row_bytes);
}
