#include "capsc_routing_lanes.h"

/* Predicts block `number`, and returns how many input capsules it holds. */
static int32_t predict(const capsc_routing_pass *pass, int8_t *arena, int32_t number) {
    const capsc_routing *const layer = pass->block.layer;
    const capsc_routing_lanes *const steps = (const capsc_routing_lanes *)layer;
    const int32_t first = number * layer->block, remaining = layer->inputs - first;
    const int32_t count = remaining < layer->block ? remaining : layer->block;
    const int8_t *weights = (const int8_t *)layer->weights + number * steps->block_weight_bytes;
    steps->widen(arena, layer->scales + first, count, layer->input + first * layer->input_size);
    (pass->is_even ? steps->predict_evenly : steps->predict)(arena, weights, count, 0);
    if (pass->prior) {
        steps->add_prior(arena, pass->prior + first * layer->outputs, count, 0);
    }
    return count;
}

/* Sets the couplings of the block's capsules from `first` on. */
static void fill(const capsc_routing *layer, capsc_i16 *couplings, int32_t first, int32_t value) {
    for (int32_t j = 0; j < layer->outputs; j++, couplings += layer->block) {
        for (int32_t i = first; i < layer->block; i++) {
            couplings[i] = (int16_t)value;
        }
    }
}

static void sweep(capsc_routing_pass *pass, int8_t *arena) {
    const capsc_routing *const layer = pass->block.layer;
    const capsc_routing_lanes *const steps = (const capsc_routing_lanes *)layer;
    const int32_t blocks = (layer->inputs + layer->block - 1) / layer->block;
    capsc_i16 *const couplings = (capsc_i16 *)(arena + steps->couplings);
    if (layer->over_inputs) {
        for (int32_t j = 0; j < layer->outputs; j++) {
            pass->peaks[j] = INT32_MIN;
            pass->totals[j] = pass->is_even ? layer->inputs * layer->even_coupling : 0;
        }
        for (int32_t number = 0; number < blocks && !pass->is_even; number++) {
            steps->find_peaks(arena, NULL, predict(pass, arena, number), 0);
        }
    }
    if (pass->is_even) {
        fill(layer, couplings, 0, layer->even_coupling);
    }
    for (int32_t number = 0; number < blocks; number++) {
        const int32_t count = predict(pass, arena, number);
        if (!pass->is_even) {
            steps->couple(arena, layer->exponentials, count, 0);
        }
        if (count < layer->block) {
            fill(layer, couplings, count, 0);
        }
        steps->accumulate(arena, couplings, count, layer->sums);
        if (pass->is_last && layer->offset) {
            steps->accumulate(arena, layer->offset + number * layer->block * layer->outputs, count,
                              (int32_t)((int8_t *)pass->offset_sums - arena));
        }
    }
}

void capsc_routing_lanes_run(const capsc_routing_lanes *layer, int8_t *arena) {
    capsc_routing_passes(&layer->routing, arena, sweep);
}
