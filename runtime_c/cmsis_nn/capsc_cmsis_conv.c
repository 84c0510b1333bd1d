#include "capsc_cmsis_conv.h"

static void exchange(int32_t *a, int32_t *b) {
    const int32_t held = *a;
    *a = *b;
    *b = held;
}

int capsc_cmsis_conv_row(const capsc_cmsis_conv *layer, int8_t *arena, int32_t y) {
    const capsc_cmsis_filter *const f = &layer->filter;
    capsc_cmsis_band band;
    capsc_cmsis_find_band(&layer->window, arena, y, &band);
    cmsis_nn_dims filter = f->dims, output = layer->window.band;
    cmsis_nn_conv_params p = {
        .input_offset = f->input_offset,
        .output_offset = f->output_offset,
        .stride = layer->window.stride,
        .padding = band.padding,
        .dilation = f->dilation,
        .activation = f->activation,
    };
    /* The library's Helium kernel for a single row takes only some paddings, and which ones depends
     * on its version. The same bytes are also a single column. */
    if (band.image.h == 1 && filter.h == 1 && filter.w > 1) {
        exchange(&band.image.h, &band.image.w);
        exchange(&filter.h, &filter.w);
        exchange(&output.h, &output.w);
        exchange(&p.stride.h, &p.stride.w);
        exchange(&p.padding.h, &p.padding.w);
        exchange(&p.dilation.h, &p.dilation.w);
    }
    const cmsis_nn_per_channel_quant_params q = {(int32_t *)f->multipliers, (int32_t *)f->shifts};
    const cmsis_nn_dims bias = {1, 1, 1, output.c};
    return arm_convolve_wrapper_s8_get_buffer_size(&p, &band.image, &filter, &output) >
               band.context.size ||
           arm_convolve_wrapper_s8(&band.context, &p, &q, &band.image, band.input, &filter,
                                   f->weights, &bias, f->bias, &output, band.output);
}
