#include "capsc_cmsis_dense.h"

int capsc_cmsis_dense_row(const capsc_cmsis_dense *layer, int8_t *arena, int32_t y) {
    const int32_t inputs = layer->input.row_bytes, outputs = layer->output.row_bytes;
    const cmsis_nn_dims input = {1, 1, 1, inputs}, output = {1, 1, 1, outputs};
    const cmsis_nn_dims filter = {inputs, 1, 1, outputs};
    /* On Helium the library reads a word for each output from the context. Older versions multiply
     * it by the input's offset, which is 0 here, and newer ones take it in place of the bias. */
    const cmsis_nn_context context = {(void *)layer->bias, 4 * outputs};
    return arm_fully_connected_s8_get_buffer_size(&filter) > context.size ||
           arm_fully_connected_s8(&context, &layer->parameters, &layer->requantization, &input,
                                  capsc_row(&layer->input, arena, y), &filter, layer->weights,
                                  &output, layer->bias, &output,
                                  capsc_row(&layer->output, arena, y));
}
