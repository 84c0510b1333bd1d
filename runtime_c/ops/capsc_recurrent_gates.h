/* The arithmetic of recurrent cells. No product has more than 32 bits.
 *
 * Each `capsc_inline_` function is a `capsc_recurrent_cell_fn`. Given a constant `layer`, the C
 * compiler specialises it for that layer's sizes and shifts. */
#ifndef CAPSC_RECURRENT_GATES_H
#define CAPSC_RECURRENT_GATES_H

#include "capsc_recurrent.h"

/* floor(x * factor / 2^16), for an int16 factor. */
CAPSC_INLINE int32_t capsc_multiply_high(int32_t x, int32_t factor) {
    return (x >> 16) * factor + ((x & 0xffff) * factor >> 16);
}

enum { CAPSC_GATE_BITS = 15, CAPSC_GATE_HALF = 1 << 14, CAPSC_GATE_OPEN = -32768 };

/* Interpolates in 256 segments that are 2^shift wide. */
CAPSC_INLINE int32_t capsc_gate_look_up(const uint32_t *table, int32_t x, int32_t shift) {
    uint32_t segment = (uint32_t)((x >> shift) + 128);
    int32_t fraction = (int32_t)((uint32_t)x << (32 - shift) >> 16);
    if (segment > 255) {
        segment = x < 0 ? 0 : 255;
        fraction = x < 0 ? 0 : (int32_t)(0xffffffffu << (32 - shift) >> 16);
    }
    const int32_t entry = (int32_t)table[segment];
    return (int16_t)entry + ((entry >> 16) * fraction >> 16);
}

/* A layer's sizes and a step's arrays, in locals that no store can alias. */
typedef struct {
    const capsc_i16 *input;
    const capsc_i32 *sums;
    int32_t units, stride, input_scale;
} capsc_gate_terms;

CAPSC_INLINE capsc_gate_terms capsc_gate_terms_of(const capsc_recurrent *layer,
                                                  const capsc_recurrent_step *step) {
    return (capsc_gate_terms){step->input, step->sums, layer->units, layer->stride,
                              1 << layer->input_shift};
}

CAPSC_INLINE int32_t capsc_gate_input(capsc_gate_terms t, int32_t gate, int32_t unit) {
    return t.input[gate * t.units + unit] * t.input_scale;
}

CAPSC_INLINE int32_t capsc_gate_sum(capsc_gate_terms t, int32_t gate, int32_t unit) {
    return capsc_gate_input(t, gate, unit) + t.sums[gate * t.stride + unit];
}

CAPSC_INLINE void capsc_inline_rnn(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    const capsc_gate_terms t = capsc_gate_terms_of(layer, step);
    const uint32_t *const table = layer->candidate_table;
    const int32_t shift = layer->candidate_shift, end = step->part.end;
    capsc_i16 *const hidden = step->hidden, *const output = step->output;
    for (int32_t u = step->part.first; u < end; u++) {
        hidden[u] = output[u] = (int16_t)capsc_gate_look_up(table, capsc_gate_sum(t, 0, u), shift);
    }
}

CAPSC_INLINE void capsc_inline_reset(const capsc_recurrent *layer,
                                     const capsc_recurrent_step *step) {
    const capsc_gate_terms t = capsc_gate_terms_of(layer, step);
    const uint32_t *const table = layer->gate_table;
    const int32_t shift = layer->gate_shift, end = step->part.end;
    capsc_i16 *const hidden = step->hidden, *const gated = step->other;
    for (int32_t u = step->part.first; u < end; u++) {
        const int32_t reset = capsc_gate_look_up(table, capsc_gate_sum(t, 1, u), shift);
        gated[u] = (int16_t)((CAPSC_GATE_HALF - reset * hidden[u]) >> CAPSC_GATE_BITS);
    }
}

CAPSC_INLINE void capsc_inline_gru(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    const capsc_gate_terms t = capsc_gate_terms_of(layer, step);
    const uint32_t *const gates = layer->gate_table, *const candidates = layer->candidate_table;
    const int32_t gate_shift = layer->gate_shift, candidate_shift = layer->candidate_shift;
    const int32_t *const bias = layer->reset_bias, end = step->part.end;
    capsc_i16 *const hidden = step->hidden, *const output = step->output;
    for (int32_t u = step->part.first; u < end; u++) {
        int32_t product = t.sums[2 * t.stride + u];
        if (bias) {
            const int32_t reset = capsc_gate_look_up(gates, capsc_gate_sum(t, 1, u), gate_shift);
            product = -2 * capsc_multiply_high(product + bias[u], reset);
        }
        const int32_t candidate =
            capsc_gate_look_up(candidates, capsc_gate_input(t, 2, u) + product, candidate_shift);
        const int32_t update = capsc_gate_look_up(gates, capsc_gate_sum(t, 0, u), gate_shift);
        const int32_t kept =
            (update * (candidate - hidden[u]) + CAPSC_GATE_HALF) >> CAPSC_GATE_BITS;
        hidden[u] = output[u] = (int16_t)(candidate + kept);
    }
}

CAPSC_INLINE int32_t capsc_lstm_gate(const capsc_recurrent *layer, capsc_gate_terms t, int32_t gate,
                                     int32_t unit, int32_t cell) {
    int32_t sum = capsc_gate_sum(t, gate, unit);
    if (layer->peepholes) {
        sum += layer->peepholes[gate * t.units + unit] * cell >> layer->peephole_shift;
    }
    return capsc_gate_look_up(layer->gate_table, sum, layer->gate_shift);
}

CAPSC_INLINE void capsc_inline_lstm(const capsc_recurrent *layer,
                                    const capsc_recurrent_step *step) {
    const capsc_gate_terms t = capsc_gate_terms_of(layer, step);
    const int32_t low = -layer->cell_limit, high = low < -INT16_MAX ? INT16_MAX : -low;
    const int32_t end = step->part.end;
    capsc_i16 *const hidden = step->hidden, *const cells = step->other;
    void *const output = step->output;
    for (int32_t u = step->part.first; u < end; u++) {
        int32_t cell = cells[u];
        const int32_t admit = capsc_lstm_gate(layer, t, 0, u, cell);
        const int32_t keep =
            layer->coupled ? CAPSC_GATE_OPEN - admit : capsc_lstm_gate(layer, t, 2, u, cell);
        const int32_t candidate = capsc_gate_look_up(
            layer->candidate_table, capsc_gate_sum(t, 3, u), layer->candidate_shift);
        const int32_t negated = keep * cell + (admit * candidate >> layer->update_shift);
        cell = capsc_clamp((CAPSC_GATE_HALF - negated) >> CAPSC_GATE_BITS, low, high);
        const int32_t product = capsc_lstm_gate(layer, t, 1, u, cell) *
                                capsc_gate_look_up(layer->cell_table, cell, layer->cell_shift);
        const int32_t scaled = capsc_multiply_high(product, layer->hidden_multiplier);
        const int32_t result = (scaled + layer->hidden_offset) >> layer->hidden_shift;
        cells[u] = (int16_t)cell;
        if (layer->hidden_bytes == 2) {
            hidden[u] = ((capsc_i16 *)output)[u] =
                (int16_t)capsc_clamp(result, INT16_MIN, INT16_MAX);
        } else {
            const int32_t stored = capsc_clamp(result, INT8_MIN, INT8_MAX);
            hidden[u] = (int16_t)((stored - layer->zero_point) * 128);
            ((int8_t *)output)[u] = (int8_t)stored;
        }
    }
}

#endif
