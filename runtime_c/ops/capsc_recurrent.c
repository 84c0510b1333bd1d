#include "capsc_recurrent.h"

static void initialize(const capsc_recurrent_initial *initial, int8_t *arena, int32_t state,
                       int32_t bytes) {
    const int8_t *const from = initial->is_input ? arena + initial->offset : initial->constants;
    int8_t *const to = arena + state;
    if (from && from != to) {
        capsc_move(to, from, bytes);
    }
    for (int32_t n = from ? 0 : bytes; n-- > 0;) {
        to[n] = 0;
    }
}

void capsc_recurrent_start(const capsc_recurrent *layer, int8_t *arena) {
    const int32_t values = layer->batch * layer->units;
    initialize(&layer->initial_hidden, arena, layer->last_hidden, values * layer->hidden_bytes);
    if (layer->cell_table) {
        initialize(&layer->initial_cell, arena, layer->last_cell, values * 2);
    }
}

/* What each step needs of the layer. In flash, the weights would push it out of a small cache. */
typedef struct {
    capsc_recurrent_product_fn *product;
    const uint32_t *weights, *kept;
    capsc_i32 *sums;
    int32_t kept_groups, group_words, units;
} matrix;

/* The sums of groups `first` to `end` - 1. */
CAPSC_INLINE void multiply(const matrix *m, const capsc_i16 *hidden, int32_t first, int32_t end) {
    const int32_t split = capsc_clamp(m->kept_groups, first, end);
    if (first < split) {
        m->product(m->sums + CAPSC_RECURRENT_GROUP * first, hidden,
                   m->kept + first * m->group_words, split - first, m->units);
    }
    if (split < end) {
        m->product(m->sums + CAPSC_RECURRENT_GROUP * split, hidden,
                   m->weights + split * m->group_words, end - split, m->units);
    }
}

void capsc_recurrent_row(const capsc_recurrent *layer, int8_t *arena, int32_t y) {
    const int32_t units = layer->units, batch = layer->batch, pixels = layer->steps * batch;
    const int32_t inputs = layer->gates * units, bytes = layer->hidden_bytes * units;
    const int32_t gate_groups = (int32_t)((uint32_t)layer->stride / CAPSC_RECURRENT_GROUP);
    const int32_t groups = layer->gates * gate_groups, cells = layer->cell_table ? units : 0;
    const capsc_i16 *const input = (const capsc_i16 *)capsc_row(&layer->input, arena, y);
    int8_t *const output = capsc_row(&layer->output, arena, y), *state = arena + layer->last_hidden;
    capsc_recurrent_cell_fn *const cell = layer->cell, *const reset = layer->reset;
    const matrix m = {layer->product,
                      layer->weights,
                      (const uint32_t *)(arena + layer->kept),
                      (capsc_i32 *)(arena + layer->sums),
                      layer->kept_groups,
                      layer->group_words,
                      units};
    capsc_recurrent_step step;
    step.sums = m.sums;
    step.hidden = (capsc_i16 *)(arena + layer->hidden);
    step.other = (capsc_i16 *)(arena + (cells ? layer->last_cell : layer->gated));
    step.part.first = 0;
    step.part.end = units;
    if (y == 0) {
        capsc_recurrent_start(layer, arena);
        capsc_move(arena + layer->kept, (const int8_t *)m.weights,
                   4 * m.kept_groups * m.group_words);
    }
    for (int32_t item = 0; item < batch; item++, state += bytes, step.other += cells) {
        capsc_recurrent_load(layer, step.hidden, state, step.part);
        int32_t pixel = item;
        do {
            step.input = input + pixel * inputs;
            step.output = output + pixel * bytes;
            multiply(&m, step.hidden, 0, reset ? 2 * gate_groups : groups);
            if (reset) {
                reset(layer, &step);
                multiply(&m, step.other, 2 * gate_groups, groups);
            }
            cell(layer, &step);
            pixel += batch;
        } while (pixel < pixels);
        capsc_move(state, step.output, bytes);
    }
}
