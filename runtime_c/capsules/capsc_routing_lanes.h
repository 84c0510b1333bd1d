/* Routing for vector processors: the lanes of a vector run along the input capsules of a block.
 *
 * A block's scratch holds int16 predictions [J][size][block], int32 logits [J][block] and int16
 * couplings [J][block]. The prior and the offset are stored as [blocks][J][block]. */
#ifndef CAPSC_ROUTING_LANES_H
#define CAPSC_ROUTING_LANES_H

#include "capsc_routing.h"

/* One step for a block of `count` > 0 input capsules. `at` is an offset in the arena. */
typedef void capsc_routing_step_fn(int8_t *arena, const void *constants, int32_t count, int32_t at);

typedef struct {
    capsc_routing routing;      /* must be first; its four step functions are unused */
    int32_t couplings;          /* the offset in the arena of int16 [J][block], in units of 2^-12 */
    int32_t block_weight_bytes; /* from one block's weights to the next one's */
    capsc_routing_step_fn *widen; /* centres the capsules at `at`, and applies the scales */
    capsc_routing_step_fn *predict_evenly; /* makes the predictions from the weights */
    capsc_routing_step_fn *predict;        /* the same, and the logits */
    capsc_routing_step_fn *add_prior;      /* adds the prior to the logits */
    capsc_routing_step_fn *find_peaks;     /* raises each output's peak to its largest logit */
    capsc_routing_step_fn *couple;     /* logits to couplings; over the inputs, adds to totals */
    capsc_routing_step_fn *accumulate; /* adds couplings times predictions to the sums at `at` */
} capsc_routing_lanes;

void capsc_routing_lanes_run(const capsc_routing_lanes *layer, int8_t *arena);

#endif
