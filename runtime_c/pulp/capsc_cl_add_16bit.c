#include "capsc_cl_add_16bit.h"

void capsc_cl_add_items_16bit(const capsc_cl_items *items) {
    const capsc_cl_add *const layer = items->layer;
    const capsc_requantization r = layer->requantization;
    const int32_t weights = capsc_xp_pack2(layer->a_weight, layer->b_weight);
    const int32_t bias = layer->bias, multiplier = layer->multiplier;
    const int32_t values = items->count * CAPSC_CL_ADD_VALUES;
    const capsc_i16 *const a = (const capsc_i16 *)items->a, *const b = (const capsc_i16 *)items->b;
    int8_t *const output = items->output;
    for (int32_t first = 0; first < values; first += CAPSC_CL_ADD_VALUES) {
        CAPSC_UNROLL
        for (int32_t n = first; n < first + CAPSC_CL_ADD_VALUES; n++) {
            const int32_t sum = capsc_xp_sdotsp2(capsc_xp_pack2(a[n], b[n]), weights, bias);
            capsc_store(output, n, r.bytes, capsc_xp_requantize(sum, multiplier, &r));
        }
    }
}
