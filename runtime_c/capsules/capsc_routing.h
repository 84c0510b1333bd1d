/* Routing from I input capsules to J output capsules, in memory that does not grow with I.
 *
 * A logit is a prediction dotted with V, the sum of the outputs of the earlier passes. So each
 * pass goes through the input a block at a time: it predicts, turns logits into couplings, and adds
 * coupling times prediction to the sums. A target may bring its own version of each step.
 *
 * A block holds one record for each pair (i, j): the int16 prediction, padded to a whole word, and
 * then a word that is first the logit and later has the coupling in its upper half. */
#ifndef CAPSC_ROUTING_H
#define CAPSC_ROUTING_H

#include "capsc_squash.h"

typedef struct capsc_routing capsc_routing;

typedef struct {
    const int8_t *inputs;
    const uint8_t *scales;
    const void *weights;
    capsc_i32 *records;
    const capsc_i16 *agreement; /* V, as [J][padded size] */
    capsc_i16 *widened;         /* room for one input capsule, padded to a whole word */
    int32_t count;              /* input capsules, from 1 to 16 */
    const capsc_routing *layer;
} capsc_routing_block;

/* Fills the records with predictions and logits, or with predictions and equal couplings. */
typedef void capsc_routing_predict_fn(const capsc_routing_block *block);

/* A softmax over j, for each of `count` input capsules. */
typedef void capsc_routing_couple_fn(capsc_i32 *records, int32_t count, const int16_t *exponentials,
                                     const capsc_routing *layer);

/* Adds to sums[J][padded size]. Records from `count` up to a multiple of 4 have zero couplings. */
typedef void capsc_routing_accumulate_fn(const capsc_i32 *records, int32_t count, capsc_i64 *sums,
                                         const capsc_routing *layer);

struct capsc_routing {
    int64_t sum_scale, offset_scale; /* times 2^-34 */
    int32_t input, output;           /* offsets in the arena, as are the next five */
    int32_t sums;                    /* int64 [J][padded size], twice if there is an offset */
    int32_t peaks;                   /* int32 [2][J], if the softmax is over the inputs */
    int32_t agreement, widened, records;
    capsc_routing_predict_fn *predict, *predict_evenly;
    capsc_routing_couple_fn *couple;
    capsc_routing_accumulate_fn *accumulate;
    const void *weights;
    const uint8_t *scales;            /* [I] */
    const int16_t *exponentials;      /* [512] */
    const int16_t *prior, *offset;    /* [I][J], or NULL */
    const int32_t *bias, *inner_bias; /* [J][size], or NULL */
    capsc_gain gain, inner_gain;
    int32_t inputs, outputs, input_size, size;
    int32_t capsule_weight_bytes; /* 0 if all inputs share their weights */
    int32_t block;                /* input capsules at a time: 4, 8, 12 or 16 */
    int32_t squash_outputs,
        squash_values; /* the extent of what shares a gain: usually 1 and size */
    int32_t passes, over_inputs, replaces;
    int32_t input_zero_point, even_coupling;
    int32_t logit_shift, agreement_limit;
    int32_t output_bytes;
};

void capsc_routing_run(const capsc_routing *layer, int8_t *arena);

typedef struct {
    capsc_routing_block block;
    capsc_i64 *sums, *offset_sums;
    capsc_i32 *peaks, *totals; /* of the logits and the couplings of each j, over the inputs */
    const int16_t *prior;      /* NULL in a pass that has none */
    int32_t is_even;           /* whether all logits are equal */
    int32_t is_last;
} capsc_routing_pass;

/* Goes through all the input capsules, adding to the pass's sums, and setting its totals if any. */
typedef void capsc_routing_sweep_fn(capsc_routing_pass *pass, int8_t *arena);

/* The whole layer, for a target that has its own way through the inputs. */
void capsc_routing_passes(const capsc_routing *layer, int8_t *arena,
                          capsc_routing_sweep_fn *sweep_inputs);

CAPSC_INLINE int32_t capsc_routing_padded(const capsc_routing *layer) {
    return (layer->size + 1) & ~1;
}

/* Words in a record. The last one is its logit or coupling. */
CAPSC_INLINE int32_t capsc_routing_words(const capsc_routing *layer) {
    return (layer->size + 3) >> 1;
}

/* 32767 * exp(-distance), for a distance in units of 2^-shift steps of the table. */
CAPSC_INLINE int32_t capsc_routing_exp(const int16_t *table, int32_t distance, int32_t shift) {
    const uint32_t step = ((uint32_t)distance + ((1u << shift) >> 1)) >> shift;
    return table[step < 511 ? step : 511];
}

#endif
