#include "capsc_state_filter.h"

void capsc_state_filter_run(const capsc_state_filter *layer, int8_t *arena, const int8_t *state) {
    const int8_t *const ring = state + layer->ring.offset;
    layer->multiply(layer->weights, ring + capsc_ring_place(&layer->ring, state, layer->start),
                    arena + layer->output, ring + layer->ring.size, layer);
}

/* Continues a sum, which may wrap, over `count` taps of one channel. */
CAPSC_INLINE uint32_t accumulate(uint32_t sum, const int8_t *weights, const int8_t *x,
                                 int32_t count, const capsc_state_filter *layer, int32_t bytes) {
    const int32_t channels = layer->channels, stride = layer->stride;
    for (int32_t t = 0; t < count; t++) {
        sum += (uint32_t)(weights[t * channels] * capsc_load(x + t * stride, 0, bytes));
    }
    return sum;
}

void capsc_state_filter_multiply(const void *weights, const int8_t *first, void *output,
                                 const int8_t *end, const capsc_state_filter *layer) {
    const int32_t channels = layer->channels, bytes = layer->input_bytes;
    const capsc_i32 *const biases = weights, *const multipliers = biases + channels;
    /* The taps before the end of the ring, and those that follow from its start. */
    int32_t counts[2] = {0, 0}, at = 0;
    for (; counts[0] < layer->taps && at < end - first; at += layer->stride) {
        counts[0]++;
    }
    counts[1] = layer->taps - counts[0];
    for (int32_t c = 0; c < channels; c++) {
        uint32_t sum = (uint32_t)biases[c];
        for (int32_t part = 0; part < 2 && counts[part]; part++) {
            const int8_t *const w = (const int8_t *)(multipliers + channels) + c;
            const int8_t *const taps = w + part * counts[0] * channels;
            const int8_t *const x = first + (part * (at - layer->ring.size) + c * bytes);
            sum = bytes == 1 ? accumulate(sum, taps, x, counts[part], layer, 1)
                             : accumulate(sum, taps, x, counts[part], layer, 2);
        }
        const int32_t y =
            capsc_requantize_sum((int32_t)sum, multipliers[c], &layer->requantization);
        capsc_store(output, c, layer->requantization.bytes, y);
    }
}
