#include "capsc_recurrent_cells.h"

enum { GATE_BITS = 15, GATE_HALF = 1 << 14, OPEN_GATE = -32768 };

/* Interpolates in 256 segments that are 2^shift wide. */
CAPSC_INLINE int32_t look_up(const uint32_t *table, int32_t x, int32_t shift) {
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
} terms;

CAPSC_INLINE terms terms_of(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    return (terms){step->input, step->sums, layer->units, layer->stride, 1 << layer->input_shift};
}

CAPSC_INLINE int32_t input_term(terms t, int32_t gate, int32_t unit) {
    return t.input[gate * t.units + unit] * t.input_scale;
}

CAPSC_INLINE int32_t sum_of(terms t, int32_t gate, int32_t unit) {
    return input_term(t, gate, unit) + t.sums[gate * t.stride + unit];
}

void capsc_recurrent_rnn(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    const terms t = terms_of(layer, step);
    const uint32_t *const table = layer->candidate_table;
    const int32_t shift = layer->candidate_shift, end = step->part.end;
    capsc_i16 *const hidden = step->hidden, *const output = step->output;
    for (int32_t u = step->part.first; u < end; u++) {
        hidden[u] = output[u] = (int16_t)look_up(table, sum_of(t, 0, u), shift);
    }
}

void capsc_recurrent_reset(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    const terms t = terms_of(layer, step);
    const uint32_t *const table = layer->gate_table;
    const int32_t shift = layer->gate_shift, end = step->part.end;
    capsc_i16 *const hidden = step->hidden, *const gated = step->other;
    for (int32_t u = step->part.first; u < end; u++) {
        const int32_t reset = look_up(table, sum_of(t, 1, u), shift);
        gated[u] = (int16_t)((GATE_HALF - reset * hidden[u]) >> GATE_BITS);
    }
}

void capsc_recurrent_gru(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    const terms t = terms_of(layer, step);
    const uint32_t *const gates = layer->gate_table, *const candidates = layer->candidate_table;
    const int32_t gate_shift = layer->gate_shift, candidate_shift = layer->candidate_shift;
    const int32_t *const bias = layer->reset_bias, end = step->part.end;
    capsc_i16 *const hidden = step->hidden, *const output = step->output;
    for (int32_t u = step->part.first; u < end; u++) {
        int32_t product = t.sums[2 * t.stride + u];
        if (bias) {
            const int32_t reset = look_up(gates, sum_of(t, 1, u), gate_shift);
            product = -2 * capsc_multiply_high(product + bias[u], reset);
        }
        const int32_t candidate =
            look_up(candidates, input_term(t, 2, u) + product, candidate_shift);
        const int32_t update = look_up(gates, sum_of(t, 0, u), gate_shift);
        const int32_t kept = (update * (candidate - hidden[u]) + GATE_HALF) >> GATE_BITS;
        hidden[u] = output[u] = (int16_t)(candidate + kept);
    }
}

CAPSC_INLINE int32_t lstm_gate(const capsc_recurrent *layer, terms t, int32_t gate, int32_t unit,
                               int32_t cell) {
    int32_t sum = sum_of(t, gate, unit);
    if (layer->peepholes) {
        sum += layer->peepholes[gate * t.units + unit] * cell >> layer->peephole_shift;
    }
    return look_up(layer->gate_table, sum, layer->gate_shift);
}

void capsc_recurrent_lstm(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    const terms t = terms_of(layer, step);
    const int32_t low = -layer->cell_limit, high = low < -INT16_MAX ? INT16_MAX : -low;
    const int32_t end = step->part.end;
    capsc_i16 *const hidden = step->hidden, *const cells = step->other;
    void *const output = step->output;
    for (int32_t u = step->part.first; u < end; u++) {
        int32_t cell = cells[u];
        const int32_t admit = lstm_gate(layer, t, 0, u, cell);
        const int32_t keep = layer->coupled ? OPEN_GATE - admit : lstm_gate(layer, t, 2, u, cell);
        const int32_t candidate =
            look_up(layer->candidate_table, sum_of(t, 3, u), layer->candidate_shift);
        const int32_t negated = keep * cell + (admit * candidate >> layer->update_shift);
        cell = capsc_clamp((GATE_HALF - negated) >> GATE_BITS, low, high);
        const int32_t product =
            lstm_gate(layer, t, 1, u, cell) * look_up(layer->cell_table, cell, layer->cell_shift);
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
