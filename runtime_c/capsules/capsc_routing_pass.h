/* The rules of a routing pass, for every target: which constants a pass uses, and how its sums
 * become the next pass's agreement or the layer's output.
 *
 * A single core (capsc_routing.c) and a cluster (capsc_cl_routing.c) lay out their sums in
 * different ways, and a cluster has transfers and barriers between the steps. So each has its own
 * loops, and takes what they compute from here. The macros accept either one's `layer`. */
#ifndef CAPSC_ROUTING_PASS_H
#define CAPSC_ROUTING_PASS_H

#include "capsc_base.h"

enum { CAPSC_ROUTING_SUM_SHIFT = 34 /* the fraction bits of the scale of a sum */ };

/* Passes count from 0. The last writes the output; each other updates the agreement, V. */
#define CAPSC_ROUTING_IS_LAST(layer, number) ((number) == (layer)->passes - 1)

/* A layer that replaces its logits in each pass has its prior in the first pass only. */
#define CAPSC_ROUTING_KEEPS_PRIOR(layer, number) ((number) == 0 || !(layer)->replaces)

/* The last pass has a bias and a gain of its own. */
#define CAPSC_ROUTING_BIAS(layer, is_last) ((is_last) ? (layer)->bias : (layer)->inner_bias)
#define CAPSC_ROUTING_GAIN(layer, is_last) ((is_last) ? &(layer)->gain : &(layer)->inner_gain)

/* round(value * gain / 2^shift), for an int32 `value`: one value of a squashed capsule. */
#define CAPSC_ROUTING_SQUASH(value, gain, shift)                                                   \
    (((int32_t)(capsc_product(value, 2 * (gain)) >> (shift)) + 1) >> 1)

/* One value of the next V: a squashed `value`, added to the `earlier` one or in its place. */
#define CAPSC_ROUTING_NEXT_AGREEMENT(layer, earlier, value, limit)                                 \
    ((int16_t)capsc_clamp((layer)->replaces ? (value) : (earlier) + (value), -(limit), (limit)))

/* round(2^28 / total), for the total of a softmax's exponentials. An exponential times this has
 * the coupling, in units of 2^-12, in its upper half. */
CAPSC_INLINE int32_t capsc_routing_reciprocal(uint32_t total) {
    return (int32_t)(((1u << 28) + total / 2) / total);
}

/* sigmoid(logit) as a coupling, in units of 2^-12. `table` has sigmoid(x) - 1/2 for 512 steps of
 * x from 0, and the logit is in units of 2^-shift steps. */
CAPSC_INLINE int32_t capsc_routing_sigmoid(const int16_t *table, int32_t logit, int32_t shift) {
    const uint32_t step = ((uint32_t)(logit < 0 ? -logit : logit) + ((1u << shift) >> 1)) >> shift;
    const int32_t rise = table[step < 511 ? step : 511];
    return logit < 0 ? 2048 - rise : 2048 + rise;
}

/* round(sum * scale / 2^34): a sum of couplings times predictions, as a value to be squashed. */
CAPSC_INLINE int32_t capsc_routing_scale(int64_t sum, int64_t scale) {
    return (int32_t)((capsc_product_64(sum, scale) + (1LL << (CAPSC_ROUTING_SUM_SHIFT - 1))) >>
                     CAPSC_ROUTING_SUM_SHIFT);
}

#endif
