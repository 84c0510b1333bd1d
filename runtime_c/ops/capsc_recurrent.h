/* The recurrence of an LSTM, a GRU or a plain RNN, after a convolution has made the input's
 * products. This file walks over the steps; a target supplies the product and the cell. */
#ifndef CAPSC_RECURRENT_H
#define CAPSC_RECURRENT_H

#include "capsc_base.h"

enum { CAPSC_RECURRENT_GROUP = 4 }; /* rows of weights that a product takes at a time */

typedef struct capsc_recurrent capsc_recurrent;

/* One step of one item of the batch. Assembly relies on the order of the fields. */
typedef struct {
    const capsc_i16 *input; /* [gates][units]: the input's products */
    capsc_i32 *sums;        /* [gates][stride]: the hidden state's products */
    capsc_i16 *hidden;      /* [units]: the hidden state; for an int8 one, (it - zero point) << 7 */
    void *output;           /* [units] int8 or int16: gets the new hidden state too */
    capsc_i16 *other;       /* [units]: an LSTM's cell state, or a GRU's reset * hidden */
    capsc_range part;       /* the units to compute: all of them, except on a cluster */
} capsc_recurrent_step;

/* For 4 * groups rows: sums[row] = floor(multiplier[row] * sum(weights[row] * hidden) / 2^16).
 * The weights are in the routine's own order. `hidden` is aligned to 4 bytes, and may be read up
 * to the next multiple of 8 values, where the weights are 0. */
typedef void capsc_recurrent_product_fn(capsc_i32 *sums, const capsc_i16 *hidden,
                                        const uint32_t *weights, int32_t groups, int32_t units);

/* Turns the sums into gates and new states, or into a GRU's reset * hidden. */
typedef void capsc_recurrent_cell_fn(const capsc_recurrent *layer,
                                     const capsc_recurrent_step *step);

/* Where a state starts from: a tensor of the arena, or else constants, or else zeros. */
typedef struct {
    int32_t is_input, offset;
    const void *constants;
} capsc_recurrent_initial;

struct capsc_recurrent {
    /* Assembly relies on the order of the first four fields. A table has 256 segments, each with
     * its int16 start in the low half of a word, and its int16 rise in the high half. A gate is
     * negated, in Q15. */
    const uint32_t *gate_table, *candidate_table, *cell_table;
    const int32_t *reset_bias; /* [units], for a GRU that is linear before its reset; else NULL */
    const int16_t *peepholes;  /* [3][units], or NULL */
    const uint32_t *weights;
    capsc_recurrent_product_fn *product;
    capsc_recurrent_cell_fn *cell;
    capsc_recurrent_cell_fn *reset; /* for a GRU that resets before its product; else NULL */
    capsc_buffer input;             /* int16, in rows of [steps][batch][gates][units] */
    capsc_buffer output;            /* int8 or int16, in rows of [steps][batch][units] */
    capsc_recurrent_initial initial_hidden, initial_cell;
    int32_t last_hidden, last_cell; /* offsets of the outputs that carry the states along */
    int32_t hidden, sums, gated;    /* offsets of the scratch, aligned to 8 bytes */
    int32_t steps;                  /* in one row */
    int32_t batch, units;
    int32_t stride;            /* units, rounded up to whole groups */
    int32_t group_words;       /* of weights, for one group of rows */
    int32_t kept, kept_groups; /* the offset of a copy of the first groups of weights; 0 or more */
    int32_t cell_limit;        /* the cell state stays within this of 0, and within int16 */
    int32_t hidden_multiplier; /* an int16 */
    int32_t hidden_offset;     /* added before hidden_shift, for rounding and the zero point */
    int16_t zero_point;        /* of an int8 hidden state */
    uint8_t gates;             /* 4 for an LSTM, 3 for a GRU and 1 for an RNN */
    uint8_t hidden_bytes;      /* 1 or 2 */
    uint8_t coupled;           /* whether the forget gate is 1 - the input gate */
    uint8_t input_shift;       /* to the left */
    uint8_t gate_shift, candidate_shift, cell_shift; /* log2 of a segment's width: 1 to 24 */
    uint8_t update_shift, peephole_shift, hidden_shift;
};

/* Copies the initial states into the outputs that will hold the last ones. */
void capsc_recurrent_start(const capsc_recurrent *layer, int8_t *arena);

/* Gives some units of a stored hidden state the form that products read. */
CAPSC_INLINE void capsc_recurrent_load(const capsc_recurrent *layer, capsc_i16 *hidden,
                                       const int8_t *stored, capsc_range part) {
    const int32_t zero_point = layer->zero_point;
    if (layer->hidden_bytes == 2) {
        capsc_move((int8_t *)(hidden + part.first), stored + 2 * part.first,
                   2 * (part.end - part.first));
        return;
    }
    for (int32_t u = part.first; u < part.end; u++) {
        hidden[u] = (int16_t)((stored[u] - zero_point) * 128);
    }
}

/* Runs the steps in row y. Rows must come in order. */
void capsc_recurrent_row(const capsc_recurrent *layer, int8_t *arena, int32_t y);

#endif
