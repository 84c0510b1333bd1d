#include "capsc_pointwise.h"

void capsc_pointwise_row(const capsc_pointwise *layer, int8_t *arena, int32_t y) {
    layer->multiply(layer->weights, capsc_row(&layer->input, arena, y),
                    capsc_row(&layer->output, arena, y), layer->width);
}
