/* One core's share of a routing sweep. A layer calls `capsc_cl_route` with a constant shape, so
 * that the loops over a capsule unroll and its sums stay in registers. */
#ifndef CAPSC_CL_PREDICT_H
#define CAPSC_CL_PREDICT_H

#include "capsc_cl_routing.h"

/* Fields mean what they do in `capsc_routing`. Each flag is 0 or 1. */
typedef struct {
    int32_t outputs;                 /* J */
    int32_t output_size, input_size; /* values in a capsule */
    int32_t zero_point;              /* of the int8 input */
    int32_t logit_shift;
    int32_t over_inputs, has_prior, has_offset;
    int32_t is_leaky;     /* whether the softmax over the outputs has one more logit, of 0 */
    int32_t is_sigmoid;   /* whether a sigmoid replaces it, with its table for the exponentials */
    int32_t is_shared;    /* whether all input capsules have the same weights */
    int32_t is_4_bit;     /* of the weights */
    int32_t record_bytes; /* of one input capsule's constants: a multiple of 4 */
} capsc_cl_predict_shape;

enum { CAPSC_CL_EXPONENTIALS = 512, CAPSC_CL_HELD = 16 /* values in registers at a time */ };

/* One input capsule. */
typedef struct {
    const int8_t *u; /* [input_size] */
    int32_t head[4]; /* the first words of u */
    int32_t scale;   /* at most 128: multiplies its predictions, in units of 2^-8 */
} capsc_cl_input;

/* The words of an input capsule, and so of a row of 8-bit weights. */
CAPSC_INLINE int32_t capsc_cl_words(const capsc_cl_predict_shape *shape) {
    return (shape->input_size + 3) / 4;
}

/* The words of one of `capsc_cl_pass.pairs`. */
CAPSC_INLINE int32_t capsc_cl_pair_words(const capsc_cl_predict_shape *shape) {
    return (shape->output_size + 3) / 2;
}

/* The words of the weights of one pair of capsules. */
CAPSC_INLINE int32_t capsc_cl_matrix_words(const capsc_cl_predict_shape *shape) {
    return (shape->output_size * capsc_cl_words(shape) + shape->is_4_bit) >> shape->is_4_bit;
}

/* After its scale, a record has these parts, numbered from 0: the prior and the offset, if the
 * layer has them, and the weights. */
CAPSC_INLINE const capsc_i32 *capsc_cl_part(const capsc_cl_predict_shape *shape,
                                            const int8_t *record, int32_t part) {
    return (const capsc_i32 *)record + 1 + part * ((shape->outputs + 1) / 2);
}

CAPSC_INLINE const capsc_i32 *capsc_cl_weights(const capsc_cl_predict_shape *shape,
                                               const int8_t *table, const int8_t *record) {
    return shape->is_shared ? (const capsc_i32 *)table + CAPSC_CL_EXPONENTIALS / 2
                            : capsc_cl_part(shape, record, shape->has_prior + shape->has_offset);
}

CAPSC_INLINE capsc_cl_input capsc_cl_read(const capsc_cl_predict_shape *shape, const int8_t *u,
                                          const int8_t *record) {
    capsc_cl_input input;
    input.u = u;
    CAPSC_UNROLL
    for (int32_t k = 0; k < 4; k++) {
        input.head[k] = k < capsc_cl_words(shape) ? capsc_xp_load(u + 4 * k) : 0;
    }
    input.scale = *(const capsc_i32 *)record;
    return input;
}

/* Value d of a prediction. 4-bit weights stay in the upper halves of their bytes, 16 times too
 * large. */
CAPSC_INLINE int32_t capsc_cl_predict(const capsc_cl_predict_shape *shape,
                                      const capsc_cl_input *input, const capsc_i32 *matrix,
                                      int32_t d) {
    const int32_t words = capsc_cl_words(shape);
    const int32_t zeros = (int32_t)((uint8_t)shape->zero_point * 0x01010101u);
    int32_t sum = 0, excess = 0;
    CAPSC_UNROLL
    for (int32_t k = 0; k < words; k++) {
        const int32_t n = d * words + k, stored = matrix[n >> shape->is_4_bit];
        const int32_t w =
            shape->is_4_bit ? (int32_t)((uint32_t)stored << (~n & 1) * 4 & 0xF0F0F0F0) : stored;
        const int32_t u = words <= 4 ? input->head[k & 3] : capsc_xp_load(input->u + 4 * k);
        sum = k ? capsc_xp_sdotsp4(w, u, sum) : capsc_xp_dotsp4(w, u);
        if (zeros) {
            excess = k ? capsc_xp_sdotsp4(w, zeros, excess) : capsc_xp_dotsp4(w, zeros);
        }
    }
    const int32_t scaled = (sum - excess) * input->scale;
    return shape->is_4_bit ? capsc_xp_round12(scaled) : capsc_xp_round8(scaled);
}

/* Adds up the predictions themselves, or else the stored ones times their couplings. */
CAPSC_INLINE void capsc_cl_accumulate(const capsc_cl_predict_shape *shape,
                                      const capsc_cl_items *items, capsc_i64 *sums,
                                      int32_t is_even) {
    const int32_t size = shape->output_size, words = capsc_cl_pair_words(shape),
                  count = items->count;
    const capsc_i32 *const pairs = ((const capsc_cl_pass *)items->context)->pairs;
    for (int32_t j = 0; j < shape->outputs; j++, sums += size) {
        for (int32_t first = 0; first < size; first += CAPSC_CL_HELD) {
            int32_t held[CAPSC_CL_HELD];
            CAPSC_UNROLL
            for (int32_t d = 0; d < CAPSC_CL_HELD; d++) {
                held[d] = 0;
            }
            for (int32_t i = 0; is_even && i < count; i++) {
                const int8_t *const record = items->b + i * shape->record_bytes;
                const capsc_cl_input input =
                    capsc_cl_read(shape, items->a + i * shape->input_size, record);
                const capsc_i32 *const matrix = capsc_cl_weights(shape, items->table, record) +
                                                j * capsc_cl_matrix_words(shape);
                CAPSC_UNROLL
                for (int32_t d = 0; d < CAPSC_CL_HELD; d++) {
                    held[d] +=
                        first + d < size ? capsc_cl_predict(shape, &input, matrix, first + d) : 0;
                }
            }
            for (int32_t i = 0; !is_even && i < count; i++) {
                const capsc_i32 *const pair = pairs + (i * shape->outputs + j) * words;
                const uint32_t c = (uint32_t)pair[words - 1];
                CAPSC_UNROLL
                for (int32_t d = 0; d < CAPSC_CL_HELD; d++) {
                    if (first + d < size) {
                        held[d] = capsc_xp_sdotsp2(pair[(first + d) / 2],
                                                   (int32_t)(c << d % 2 * 16), held[d]);
                    }
                }
            }
            CAPSC_UNROLL
            for (int32_t d = 0; d < CAPSC_CL_HELD; d++) {
                if (first + d < size) {
                    sums[first + d] += held[d];
                }
            }
        }
    }
}

/* Stores the predictions and the logits of input i, and returns the largest logit. */
CAPSC_INLINE int32_t capsc_cl_logits(const capsc_cl_predict_shape *shape,
                                     const capsc_cl_items *items, int32_t i, capsc_i32 *pair) {
    const capsc_cl_pass *const pass = items->context;
    const int8_t *const record = items->b + i * shape->record_bytes;
    const capsc_cl_input input = capsc_cl_read(shape, items->a + i * shape->input_size, record);
    const capsc_i16 *const prior = (const capsc_i16 *)capsc_cl_part(shape, record, 0);
    const int32_t words = capsc_cl_pair_words(shape), unit = pass->uses_prior << shape->logit_shift;
    const capsc_i32 *matrix = capsc_cl_weights(shape, items->table, record), *v = pass->agreement;
    int32_t peak = shape->is_leaky ? 0 : INT32_MIN;
    for (int32_t j = 0; j < shape->outputs; j++) {
        int32_t logit = shape->has_prior ? prior[j] * unit : 0;
        CAPSC_UNROLL
        for (int32_t d = 0; d < shape->output_size; d += 2) {
            const int32_t low = capsc_cl_predict(shape, &input, matrix, d);
            const int32_t both =
                d + 1 < shape->output_size
                    ? capsc_xp_pack2(low, capsc_cl_predict(shape, &input, matrix, d + 1))
                    : low; /* whose upper half meets a zero in V */
            logit = capsc_xp_sdotsp2(both, v[d / 2], logit);
            pair[d / 2] = both;
        }
        pair[words - 1] = logit;
        peak = capsc_xp_max(peak, logit);
        pair += words, v += words - 1, matrix += capsc_cl_matrix_words(shape);
    }
    return peak;
}

/* 32767 * exp(logit - peak) */
CAPSC_INLINE int32_t capsc_cl_exp(const capsc_cl_predict_shape *shape, const int8_t *table,
                                  int32_t logit, int32_t peak) {
    const uint32_t half = (1u << shape->logit_shift) >> 1;
    const uint32_t step = ((uint32_t)peak + half - (uint32_t)logit) >> shape->logit_shift;
    return ((const capsc_i16 *)table)[capsc_xp_min((int32_t)step, CAPSC_CL_EXPONENTIALS - 1)];
}

/* Turns the logits of one input, which lie a pair apart, into couplings. */
CAPSC_INLINE void capsc_cl_couple(const capsc_cl_predict_shape *shape, const capsc_cl_items *items,
                                  capsc_i32 *logits, int32_t peak) {
    const capsc_cl_pass *const pass = items->context;
    const int8_t *const table = items->table;
    const int32_t words = capsc_cl_pair_words(shape), outputs = shape->outputs;
    if (shape->over_inputs) {
        for (int32_t j = 0; j < outputs; j++, logits += words) {
            if (pass->task == CAPSC_CL_FIND_PEAKS) {
                pass->own_peaks[j] = capsc_xp_max(pass->own_peaks[j], *logits);
            } else {
                *logits = (capsc_cl_exp(shape, table, *logits, pass->peaks[j]) + 4) >> 3;
                pass->totals[j] += *logits;
            }
        }
        return;
    }
    if (shape->is_sigmoid) {
        for (int32_t j = 0; j < outputs; j++, logits += words) {
            *logits = capsc_routing_sigmoid((const int16_t *)table, *logits, shape->logit_shift);
        }
        return;
    }
    uint32_t total = shape->is_leaky ? (uint32_t)capsc_cl_exp(shape, table, 0, peak) : 0;
    CAPSC_UNROLL
    for (int32_t j = 0; j < outputs; j++) {
        logits[j * words] = capsc_cl_exp(shape, table, logits[j * words], peak);
        total += (uint32_t)logits[j * words];
    }
    const int32_t reciprocal = capsc_routing_reciprocal(total);
    CAPSC_UNROLL
    for (int32_t j = 0; j < outputs; j++) {
        logits[j * words] = (logits[j * words] * reciprocal + 0x8000) >> 16;
    }
}

/* Does the sweep's task for one core's share of a chunk. */
CAPSC_INLINE void capsc_cl_route(const capsc_cl_predict_shape *shape,
                                 const capsc_cl_items *shared) {
    const capsc_cl_items copy = *shared, *const items = &copy; /* which no store can alias */
    const capsc_cl_pass *const pass = items->context;
    const int32_t words = capsc_cl_pair_words(shape), outputs = shape->outputs;
    if (pass->task == CAPSC_CL_ADD_UP) {
        capsc_cl_accumulate(shape, items, pass->sums, 1);
        return;
    }
    for (int32_t i = 0; i < items->count; i++) {
        capsc_i32 *const pairs = pass->pairs + i * outputs * words;
        capsc_cl_couple(shape, items, pairs + words - 1, capsc_cl_logits(shape, items, i, pairs));
    }
    if (pass->task == CAPSC_CL_FIND_PEAKS) {
        return;
    }
    capsc_cl_accumulate(shape, items, pass->sums, 0);
    if (shape->has_offset && pass->uses_offset) {
        for (int32_t i = 0; i < items->count; i++) {
            const capsc_i16 *const offset = (const capsc_i16 *)capsc_cl_part(
                shape, items->b + i * shape->record_bytes, shape->has_prior);
            for (int32_t j = 0; j < outputs; j++) {
                pass->pairs[(i * outputs + j + 1) * words - 1] = (uint16_t)offset[j];
            }
        }
        capsc_cl_accumulate(shape, items, pass->sums + outputs * shape->output_size, 0);
    }
}

#endif
