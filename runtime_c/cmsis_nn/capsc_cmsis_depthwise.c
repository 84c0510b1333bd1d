#include "capsc_cmsis_depthwise.h"

int capsc_cmsis_depthwise_row(const capsc_cmsis_depthwise *layer, int8_t *arena, int32_t y) {
    const capsc_cmsis_filter *const f = &layer->filter;
    const cmsis_nn_dims *const output = &layer->window.band;
    capsc_cmsis_band band;
    capsc_cmsis_find_band(&layer->window, arena, y, &band);
    const cmsis_nn_dw_conv_params p = {
        .input_offset = f->input_offset,
        .output_offset = f->output_offset,
        .ch_mult = output->c / band.image.c,
        .stride = layer->window.stride,
        .padding = band.padding,
        .dilation = f->dilation,
        .activation = f->activation,
    };
    const cmsis_nn_per_channel_quant_params q = {(int32_t *)f->multipliers, (int32_t *)f->shifts};
    const cmsis_nn_dims bias = {1, 1, 1, output->c};
    if (!layer->general && arm_depthwise_conv_wrapper_s8_get_buffer_size(
                               &p, &band.image, &f->dims, output) > band.context.size) {
        return 1;
    }
    return (layer->general ? arm_depthwise_conv_s8 : arm_depthwise_conv_wrapper_s8)(
        &band.context, &p, &q, &band.image, band.input, &f->dims, f->weights, &bias, f->bias,
        output, band.output);
}
