#include "capsc_routing_portable.h"

#include "capsc_routing_couplings.h"

/* With no `agreement`, every record gets the even coupling in place of a logit. */
CAPSC_INLINE void predict(const capsc_routing_block *block, const capsc_i16 *agreement,
                          int32_t bits) {
    const capsc_routing *const layer = block->layer;
    const int32_t input_size = layer->input_size, size = layer->size, outputs = layer->outputs;
    const int32_t padded = capsc_routing_padded(layer), even = layer->even_coupling << 16;
    const int32_t row_bytes = bits == 8 ? input_size : (input_size + 1) / 2;
    capsc_i16 *const u = block->widened;
    capsc_i32 *record = block->records;
    for (int32_t i = 0; i < block->count; i++) {
        const int8_t *w = (const int8_t *)block->weights + i * layer->capsule_weight_bytes;
        for (int32_t k = 0; k < input_size; k++) {
            const int32_t centred = block->inputs[i * input_size + k] - layer->input_zero_point;
            u[k] = (int16_t)(centred * block->scales[i]);
        }
        if (bits == 4 && input_size % 2) {
            u[input_size] = 0;
        }
        for (int32_t j = 0; j < outputs; j++, record += padded / 2 + 1) {
            int32_t logit = 0;
            for (int32_t d = 0; d < size; d++, w += row_bytes) {
                int32_t sum = 128;
                for (int32_t k = 0; k < row_bytes; k++) {
                    sum += bits == 8
                               ? w[k] * u[k]
                               : capsc_low_nibble(w[k]) * u[2 * k] + (w[k] >> 4) * u[2 * k + 1];
                }
                ((capsc_i16 *)record)[d] = (int16_t)(sum >> 8);
                logit += agreement ? (sum >> 8) * agreement[j * padded + d] : 0;
            }
            record[padded / 2] = agreement ? logit : even;
        }
    }
}

void capsc_routing_predict(const capsc_routing_block *block) {
    predict(block, block->agreement, 8);
}

void capsc_routing_predict_evenly(const capsc_routing_block *block) {
    predict(block, NULL, 8);
}

void capsc_routing_predict_4bit(const capsc_routing_block *block) {
    predict(block, block->agreement, 4);
}

void capsc_routing_predict_evenly_4bit(const capsc_routing_block *block) {
    predict(block, NULL, 4);
}

void capsc_routing_couple(capsc_i32 *records, int32_t count, const int16_t *exponentials,
                          const capsc_routing *layer) {
    capsc_inline_softmax(records, count, exponentials, layer, 0);
}

void capsc_routing_couple_leaky(capsc_i32 *records, int32_t count, const int16_t *exponentials,
                                const capsc_routing *layer) {
    capsc_inline_softmax(records, count, exponentials, layer, 1);
}

void capsc_routing_couple_sigmoid(capsc_i32 *records, int32_t count, const int16_t *table,
                                  const capsc_routing *layer) {
    capsc_inline_sigmoid(records, count, table, layer);
}

void capsc_routing_accumulate(const capsc_i32 *records, int32_t count, capsc_i64 *sums,
                              const capsc_routing *layer) {
    const int32_t words = capsc_routing_words(layer), span = layer->outputs * words;
    const int32_t size = layer->size;
    for (int32_t j = 0; j < layer->outputs; j++, sums += capsc_routing_padded(layer)) {
        for (int32_t d = 0; d < size; d++) {
            int32_t sum = 0;
            for (int32_t n = j * words; n < count * span; n += span) {
                sum += (records[n + words - 1] >> 16) * ((const capsc_i16 *)(records + n))[d];
            }
            sums[d] += sum;
        }
    }
}
