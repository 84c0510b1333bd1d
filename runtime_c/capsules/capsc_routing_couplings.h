/* Turning a block's logits into couplings, as a `capsc_routing_couple_fn` does. Given a constant
 * `layer`, the C compiler specialises these for its sizes and its shift. */
#ifndef CAPSC_ROUTING_COUPLINGS_H
#define CAPSC_ROUTING_COUPLINGS_H

#include "capsc_routing.h"
#include "capsc_routing_pass.h"

/* A leaky softmax has one more logit, of 0, which counts in the peak and in the total. */
CAPSC_INLINE void capsc_inline_softmax(capsc_i32 *records, int32_t count,
                                       const int16_t *exponentials, const capsc_routing *layer,
                                       int32_t is_leaky) {
    const int32_t words = capsc_routing_words(layer), span = layer->outputs * words;
    const int32_t shift = layer->logit_shift;
    for (int32_t i = 0; i < count; i++) {
        capsc_i32 *const logits = records + i * span + words - 1;
        int32_t peak = is_leaky ? 0 : INT32_MIN;
        for (int32_t n = 0; n < span; n += words) {
            peak = logits[n] > peak ? logits[n] : peak;
        }
        uint32_t total = is_leaky ? (uint32_t)capsc_routing_exp(exponentials, peak, shift) : 0;
        for (int32_t n = 0; n < span; n += words) {
            logits[n] = capsc_routing_exp(exponentials, peak - logits[n], shift);
            total += (uint32_t)logits[n];
        }
        const int32_t reciprocal = capsc_routing_reciprocal(total);
        for (int32_t n = 0; n < span; n += words) {
            logits[n] = logits[n] * reciprocal + 0x8000;
        }
    }
}

CAPSC_INLINE void capsc_inline_sigmoid(capsc_i32 *records, int32_t count, const int16_t *table,
                                       const capsc_routing *layer) {
    const int32_t words = capsc_routing_words(layer), shift = layer->logit_shift;
    for (int32_t n = words - 1, end = count * layer->outputs * words; n < end; n += words) {
        records[n] = capsc_routing_sigmoid(table, records[n], shift) << 16;
    }
}

#endif
