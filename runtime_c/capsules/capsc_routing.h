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

/* Some consecutive input capsules. The first three pointers are at the first of them. */
typedef struct {
    const int8_t *inputs;       /* [count][input_size] */
    const uint8_t *scales;      /* [count] */
    const void *weights;        /* packed for the layer's `predict` */
    capsc_i32 *records;         /* [count][J][capsc_routing_words] */
    const capsc_i16 *agreement; /* V, as [J][padded size] */
    capsc_i16 *widened;         /* room for one input capsule as int16, padded to a whole word */
    int32_t count;              /* input capsules, from 1 to the layer's `block` */
    const capsc_routing *layer;
} capsc_routing_block;

/* Fills the records with predictions and logits, or with predictions and equal couplings. */
typedef void capsc_routing_predict_fn(const capsc_routing_block *block);

/* A softmax over j, for each of `count` input capsules. */
typedef void capsc_routing_couple_fn(capsc_i32 *records, int32_t count, const int16_t *exponentials,
                                     const capsc_routing *layer);

/* Adds to sums[J][padded size]. Records from `count` up to a multiple of 4 have zero couplings.
 * Only 16 products fit 32 bits, so most versions take no greater `count`. */
typedef void capsc_routing_accumulate_fn(const capsc_i32 *records, int32_t count, capsc_i64 *sums,
                                         const capsc_routing *layer);

/* Does the work of `predict_evenly` and `accumulate` at once. The records are its scratch. */
typedef void capsc_routing_add_evenly_fn(const capsc_routing_block *block, capsc_i64 *sums);

struct capsc_routing {
    int64_t sum_scale, offset_scale; /* in units of 2^-34 */
    /* Offsets in the arena. */
    int32_t input;  /* int8 [I][input_size] */
    int32_t output; /* int8 or int16 [J][size] */
    int32_t sums;   /* int64 [J][padded size], twice if there is an offset */
    int32_t peaks;  /* int32 [2][J], peaks and totals, if the softmax is over the inputs */
    int32_t agreement, widened, records; /* see `capsc_routing_block` */
    capsc_routing_predict_fn *predict, *predict_evenly;
    capsc_routing_couple_fn *couple;
    capsc_routing_accumulate_fn *accumulate;
    capsc_routing_add_evenly_fn *add_evenly; /* NULL, or in place of `predict_evenly` */
    const void *weights;                     /* -127 to 127, or 4 bits, packed for `predict` */
    const uint8_t *scales;       /* [I], at most 128: multiplies a prediction, in units of 2^-8 */
    const int16_t *exponentials; /* [512], falling from 32767 */
    const int16_t *prior;        /* [I][J] or NULL: starting logits, in steps of the exponentials */
    const int16_t
        *offset; /* [I][J] or NULL, within +-2^12: a second set of couplings in the last pass */
    const int32_t *bias, *inner_bias; /* [J][size] or NULL, for the last pass and the others */
    capsc_gain gain, inner_gain;      /* for the last pass and the others */
    int32_t inputs, outputs;          /* I and J */
    int32_t input_size, size;         /* values in an input capsule, and in an output capsule */
    int32_t capsule_weight_bytes;     /* for each input capsule; 0 if all share their weights */
    int32_t block;                    /* input capsules at a time: a multiple of 4 */
    /* So many output capsules (1 or J) times so many values of each (size or 1) share a gain. */
    int32_t squash_outputs, squash_values;
    int32_t passes;           /* at least 1 */
    int32_t over_inputs;      /* 1 if the softmax is over i, 0 if over j */
    int32_t replaces;         /* 1 if a pass's output replaces V, 0 if it is added */
    int32_t input_zero_point; /* -128 to 127 */
    int32_t even_coupling;    /* the coupling when all logits are equal, in units of 2^-12 */
    int32_t logit_shift;      /* a logit is in units of 2^-logit_shift steps of the exponentials */
    int32_t agreement_limit;  /* V is clamped to +- this, which keeps every logit under 2^30 */
    int32_t output_bytes;     /* 1 or 2 */
};

void capsc_routing_run(const capsc_routing *layer, int8_t *arena);

/* The state of one pass. */
typedef struct {
    capsc_routing_block block;
    capsc_i64 *sums, *offset_sums; /* [J][padded size] each */
    capsc_i32 *peaks, *totals;     /* [J]: the largest logit and the sum of couplings, over i */
    const int16_t *prior;          /* NULL in a pass that has none */
    int32_t is_even;               /* whether all logits are equal */
    int32_t is_last;               /* whether it writes the output */
} capsc_routing_pass;

/* Goes through all the input capsules, adding to the pass's sums, and setting its totals if any. */
typedef void capsc_routing_sweep_fn(capsc_routing_pass *pass, int8_t *arena);

/* Runs the layer with a sweep of the caller's, such as the one for vector lanes. */
void capsc_routing_passes(const capsc_routing *layer, int8_t *arena,
                          capsc_routing_sweep_fn *sweep_inputs);

/* The values of an output capsule, rounded up so that they fill whole words as int16. */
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
