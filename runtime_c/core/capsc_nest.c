#include "capsc_nest.h"

void capsc_nest_row(const capsc_nest *layer, int8_t *arena, int32_t y) {
    layer->loops(capsc_row(&layer->output, arena, y), capsc_row(&layer->a, arena, y),
                 layer->constant ? (const int8_t *)layer->constant + y * layer->constant_row
                                 : capsc_row(&layer->b, arena, y));
}
