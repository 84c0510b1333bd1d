#include "capsc_cl_add.h"

CAPSC_INLINE void add(const capsc_cl_items *items, int32_t bytes) {
    const capsc_cl_add *const layer = items->layer;
    const capsc_requantization r = layer->requantization;
    const int32_t weights = capsc_xp_pack2(layer->a_weight, layer->b_weight);
    const int32_t bias = layer->bias, multiplier = layer->multiplier, offset = 2 * r.zero_point + 1;
    const int8_t *a = items->a, *b = items->b, *const end = a + items->count * CAPSC_CL_ADD_VALUES;
    for (int8_t *output = items->output; a != end; output += CAPSC_CL_ADD_VALUES * bytes) {
        int32_t sums[CAPSC_CL_ADD_VALUES];
        CAPSC_UNROLL
        for (int32_t n = 0; n < CAPSC_CL_ADD_VALUES; n++) {
            sums[n] = capsc_xp_sdotsp2(capsc_xp_pack2(*a++, *b++), weights, bias);
        }
        CAPSC_UNROLL
        for (int32_t n = 0; n < CAPSC_CL_ADD_VALUES; n++) {
            const int32_t sum = (int32_t)((uint32_t)sums[n] << r.shift);
            const int32_t y =
                capsc_xp_halve_sum((int32_t)((int64_t)sum * multiplier >> 32), offset);
            capsc_store(output, n, bytes, capsc_xp_min(capsc_xp_max(y, r.low), r.high));
        }
    }
}

void capsc_cl_add_items(const capsc_cl_items *items) {
    if (((const capsc_cl_add *)items->layer)->requantization.bytes == 1) {
        add(items, 1);
    } else {
        add(items, 2);
    }
}
