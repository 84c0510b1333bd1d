/* Routing on the cluster. The cores split the input capsules, each adding to sums of its own, and
 * after every pass they split the outputs to add those up and squash them.
 *
 * An item is an input capsule. Array a is the int8 input. Array b has a record for each capsule: a
 * word with its scale; int16 prior[J] and offset[J] if the layer has them, each padded to whole
 * words; and its weights, as [J][output_size][words]. Weights that all capsules share are not in
 * the records, but follow the exponentials in the table.
 *
 * With 4-bit weights, the low nibbles of a stored word are one word of weights and the high nibbles
 * the next, and each j starts a new word. */
#ifndef CAPSC_CL_ROUTING_H
#define CAPSC_CL_ROUTING_H

#include "capsc_cl_squash.h"
#include "capsc_routing_pass.h"
#include "capsc_squash.h"

typedef struct {
    capsc_cl_chunks chunks;          /* a core's share of a chunk is at most 16 capsules */
    int64_t sum_scale, offset_scale; /* in units of 2^-34 */
    const int32_t *bias,
        *inner_bias;              /* [J][output_size] or NULL, for the last pass and the others */
    capsc_gain gain, inner_gain;  /* for the last pass and the others */
    int32_t output, output_bytes; /* its offset in the arena, and the bytes of a value: 1 or 2 */
    int32_t inputs, outputs, output_size; /* I, J, and the values in an output capsule */
    /* So many output capsules (1 or J) times so many values of each (all or 1) share a gain. */
    int32_t squash_outputs, squash_values;
    int32_t passes;                /* at least 1 */
    int32_t over_inputs;           /* 1 if the softmax is over i, 0 if over j */
    int32_t replaces;              /* 1 if a pass's output replaces V, 0 if it is added */
    int32_t has_prior, has_offset; /* 0 or 1 */
    int32_t even_coupling;         /* the coupling when all logits are equal, in units of 2^-12 */
    int32_t agreement_limit;       /* V is clamped to +- this, which keeps every logit under 2^30 */
    /* Offsets in L1. */
    int32_t agreement_at; /* V: int16 [J][output_size, padded to even] */
    int32_t values_at;    /* what is to be squashed: int32 [J][output_size] */
    int32_t peaks_at;     /* each output's largest logit: int32 [J] */
    /* Core n has `own_bytes` at own_at + n * own_bytes: int64 sums[J][output_size], twice with an
     * offset, then int32 peaks[J] and totals[J], and then the pairs of its share. */
    int32_t own_at, own_bytes;
    int32_t cores; /* that work: fewer than the team's if L1 is short, or if that is faster */
} capsc_cl_routing;

/* What a sweep does with each prediction. */
enum {
    CAPSC_CL_ADD_UP,     /* adds it to the sums as it is, since all couplings are equal */
    CAPSC_CL_FIND_PEAKS, /* notes the largest logits, for a softmax over the inputs */
    CAPSC_CL_COUPLE      /* adds it to the sums, times its coupling */
};

/* The context of a sweep, on one core. */
typedef struct {
    int32_t task;                       /* one of the three above */
    int32_t uses_prior, uses_offset;    /* 0 or 1, for this pass */
    const capsc_i32 *agreement, *peaks; /* the team's, at `agreement_at` and `peaks_at` */
    capsc_i64 *sums;                    /* this and the rest are the core's own, at `own_at` */
    capsc_i32 *own_peaks, *totals;
    /* For each (i, j): the int16 prediction in whole words, then the logit or the coupling. */
    capsc_i32 *pairs;
} capsc_cl_pass;

/* A core's share of one task, in assembly. It keeps `pairs` in an order of its own, and needs one
 * more word there for each input capsule. */
typedef void capsc_cl_route_fn(const int8_t *inputs, const int8_t *records, int32_t count,
                               const int8_t *table, const capsc_i32 *agreement, capsc_i32 *pairs,
                               capsc_i64 *sums);

CAPSC_INLINE void capsc_cl_route_by(const capsc_cl_items *items, capsc_cl_route_fn *add_up,
                                    capsc_cl_route_fn *couple) {
    const capsc_cl_pass *const pass = (const capsc_cl_pass *)items->context;
    (pass->task == CAPSC_CL_ADD_UP ? add_up : couple)(
        items->a, items->b, items->count, items->table, pass->agreement, pass->pairs, pass->sums);
}

void capsc_cl_routing_run(const capsc_team *team, const capsc_cl_routing *layer);

#endif
