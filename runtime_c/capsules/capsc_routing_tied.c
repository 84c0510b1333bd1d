#include "capsc_routing_tied.h"

/* Predicts a block in runs of capsules whose weights are consecutive. */
static void predict(const capsc_routing_block *block, int32_t is_even) {
    const capsc_routing *const layer = &((const capsc_routing_tied *)block->layer)->kinds;
    const uint16_t *const kind = block->weights;
    capsc_routing_block run;
    run.agreement = block->agreement;
    run.widened = block->widened;
    run.layer = layer;
    for (int32_t first = 0, end = 0; first < block->count; first = end) {
        do {
            end++;
        } while (end < block->count && kind[end] == kind[end - 1] + 1);
        run.inputs = block->inputs + first * layer->input_size;
        run.scales = block->scales + first;
        run.weights = (const int8_t *)layer->weights + kind[first] * layer->capsule_weight_bytes;
        run.records = block->records + first * layer->outputs * capsc_routing_words(layer);
        run.count = end - first;
        (is_even ? layer->predict_evenly : layer->predict)(&run);
    }
}

void capsc_routing_tied_predict(const capsc_routing_block *block) {
    predict(block, 0);
}

void capsc_routing_tied_predict_evenly(const capsc_routing_block *block) {
    predict(block, 1);
}

void capsc_routing_tied_run(const capsc_routing_tied *tied, int8_t *arena) {
    capsc_routing_run(&tied->layer, arena);
}
