#include "capsc_cmsis_pool.h"

int capsc_cmsis_pool_row(const capsc_cmsis_pool *layer, int8_t *arena, int32_t y) {
    const cmsis_nn_dims *const output = &layer->window.band;
    capsc_cmsis_band band;
    capsc_cmsis_find_band(&layer->window, arena, y, &band);
    const cmsis_nn_pool_params p = {layer->window.stride, band.padding, layer->activation};
    if (layer->average &&
        arm_avgpool_s8_get_buffer_size(output->w, output->c) > band.context.size) {
        return 1;
    }
    return (layer->average ? arm_avgpool_s8 : arm_max_pool_s8)(
        &band.context, &p, &band.image, band.input, &layer->size, output, band.output);
}
