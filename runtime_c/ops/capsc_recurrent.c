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

CAPSC_INLINE void run_step(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    const int32_t units = layer->units;
    const int32_t groups = (int32_t)((uint32_t)layer->stride / CAPSC_RECURRENT_GROUP);
    if (layer->reset) {
        layer->product(step->sums, step->hidden, layer->weights, 2 * groups, units);
        layer->reset(layer, step);
        layer->product(step->sums + 2 * layer->stride, step->other,
                       layer->weights + 2 * groups * layer->group_words, groups, units);
    } else {
        layer->product(step->sums, step->hidden, layer->weights, layer->gates * groups, units);
    }
    layer->cell(layer, step);
}

void capsc_recurrent_row(const capsc_recurrent *layer, int8_t *arena, int32_t y) {
    const int32_t units = layer->units, batch = layer->batch;
    const int32_t inputs = layer->gates * units, bytes = layer->hidden_bytes * units;
    const capsc_i16 *const input = (const capsc_i16 *)capsc_row(&layer->input, arena, y);
    int8_t *const output = capsc_row(&layer->output, arena, y);
    capsc_recurrent_step step;
    step.sums = (capsc_i32 *)(arena + layer->sums);
    step.hidden = (capsc_i16 *)(arena + layer->hidden);
    step.other = (capsc_i16 *)(arena + (layer->cell_table ? layer->last_cell : layer->gated));
    step.part.first = 0;
    step.part.end = units;
    if (y == 0) {
        capsc_recurrent_start(layer, arena);
    }
    for (int32_t item = 0; item < batch; item++) {
        int8_t *const state = arena + layer->last_hidden + item * bytes;
        capsc_recurrent_load(layer, step.hidden, state, step.part);
        int32_t pixel = item;
        do {
            step.input = input + pixel * inputs;
            step.output = output + pixel * bytes;
            run_step(layer, &step);
            pixel += batch;
        } while (pixel < layer->steps * batch);
        capsc_move(state, step.output, bytes);
        step.other += layer->cell_table ? units : 0;
    }
}
