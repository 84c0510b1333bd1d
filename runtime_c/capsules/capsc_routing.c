#include "capsc_routing.h"

#include "capsc_routing_pass.h"

typedef capsc_routing_pass pass_state;

static capsc_i32 *first_logit(const pass_state *pass) {
    return pass->block.records + capsc_routing_words(pass->block.layer) - 1;
}

/* Points the block at the input capsules from `first` on. */
CAPSC_INLINE void start_block(pass_state *pass, const int8_t *inputs, int32_t first) {
    const capsc_routing *const layer = pass->block.layer;
    const int32_t remaining = layer->inputs - first;
    pass->block.count = remaining < layer->block ? remaining : layer->block;
    pass->block.inputs = inputs + first * layer->input_size;
    pass->block.scales = layer->scales + first;
    pass->block.weights = (const int8_t *)layer->weights + first * layer->capsule_weight_bytes;
}

/* Fills the block's records with predictions and logits, from input capsule `first` on. */
static void predict(pass_state *pass, const int8_t *inputs, int32_t first) {
    const capsc_routing *const layer = pass->block.layer;
    start_block(pass, inputs, first);
    (pass->is_even ? layer->predict_evenly : layer->predict)(&pass->block);
    if (pass->prior) {
        const int32_t words = capsc_routing_words(layer), unit = 1 << layer->logit_shift;
        const int16_t *prior = pass->prior + first * layer->outputs;
        capsc_i32 *const logits = first_logit(pass);
        for (int32_t n = 0, pairs = pass->block.count * layer->outputs; n < pairs; n++) {
            logits[n * words] += prior[n] * unit;
        }
    }
}

/* A softmax over the inputs needs each output's largest logit first, and so a sweep of its own. */
static void find_peaks(pass_state *pass, const int8_t *inputs) {
    const capsc_routing *const layer = pass->block.layer;
    const int32_t outputs = layer->outputs, words = capsc_routing_words(layer);
    for (int32_t j = 0; j < outputs; j++) {
        pass->peaks[j] = INT32_MIN;
        pass->totals[j] = pass->is_even ? layer->inputs * layer->even_coupling : 0;
    }
    for (int32_t first = 0; first < layer->inputs && !pass->is_even; first += layer->block) {
        predict(pass, inputs, first);
        const capsc_i32 *const logits = first_logit(pass);
        for (int32_t j = 0, pairs = pass->block.count * outputs; j < outputs; j++) {
            int32_t peak = pass->peaks[j];
            for (int32_t n = j; n < pairs; n += outputs) {
                peak = logits[n * words] > peak ? logits[n * words] : peak;
            }
            pass->peaks[j] = peak;
        }
    }
}

/* Turns the block's logits into exponentials of at most 2^12, and adds those to the totals. */
static void couple_over_inputs(pass_state *pass) {
    const capsc_routing *const layer = pass->block.layer;
    const int32_t outputs = layer->outputs, words = capsc_routing_words(layer);
    const int32_t shift = layer->logit_shift, pairs = pass->block.count * outputs;
    const int16_t *const table = layer->exponentials;
    capsc_i32 *const logits = first_logit(pass);
    for (int32_t j = 0; j < outputs; j++) {
        const int32_t peak = pass->peaks[j];
        int32_t total = 0;
        for (int32_t n = j; n < pairs; n += outputs) {
            const int32_t c = (capsc_routing_exp(table, peak - logits[n * words], shift) + 4) >> 3;
            logits[n * words] = c << 16;
            total += c;
        }
        pass->totals[j] += total;
    }
}

/* A `capsc_routing_sweep_fn` that works on records. */
static void sweep(pass_state *pass, int8_t *arena) {
    const capsc_routing *const layer = pass->block.layer;
    const int8_t *const inputs = arena + layer->input;
    const int32_t words = capsc_routing_words(layer);
    capsc_i32 *const couplings = first_logit(pass);
    if (layer->over_inputs) {
        find_peaks(pass, inputs);
    }
    for (int32_t first = 0; first < layer->inputs; first += layer->block) {
        if (pass->is_even && layer->add_evenly) {
            start_block(pass, inputs, first);
            layer->add_evenly(&pass->block, pass->sums);
            continue;
        }
        predict(pass, inputs, first);
        const int32_t count = pass->block.count, pairs = count * layer->outputs;
        if (!pass->is_even && layer->over_inputs) {
            couple_over_inputs(pass);
        } else if (!pass->is_even) {
            layer->couple(pass->block.records, count, layer->exponentials, layer);
        }
        for (int32_t n = pairs; n < ((count + 3) & ~3) * layer->outputs; n++) {
            couplings[n * words] = 0;
        }
        layer->accumulate(pass->block.records, count, pass->sums, layer);
        if (pass->is_last && layer->offset) {
            const int16_t *const offset = layer->offset + first * layer->outputs;
            for (int32_t n = 0; n < pairs; n++) {
                couplings[n * words] = offset[n] * 65536;
            }
            layer->accumulate(pass->block.records, count, pass->offset_sums, layer);
        }
    }
}

/* A 64-bit division by shifts, which spares the firmware the library's 700 bytes. */
static int64_t divide(int64_t dividend, int32_t divisor) {
    uint64_t bits = (uint64_t)dividend;
    uint32_t remainder = 0;
    for (int32_t n = 0; n < 64; n++) {
        remainder = remainder << 1 | (uint32_t)(bits >> 63);
        bits <<= 1;
        if (remainder >= (uint32_t)divisor) {
            remainder -= (uint32_t)divisor;
            bits |= 1;
        }
    }
    return (int64_t)bits;
}

/* Replaces each 64-bit sum with the int32 value that is to be squashed. */
static void scale_sums(const pass_state *pass) {
    const capsc_routing *const layer = pass->block.layer;
    const int32_t *const bias = CAPSC_ROUTING_BIAS(layer, pass->is_last);
    for (int32_t j = 0; j < layer->outputs; j++) {
        const int64_t scale =
            layer->over_inputs ? divide(layer->sum_scale, pass->totals[j]) : layer->sum_scale;
        for (int32_t d = 0, n = j * capsc_routing_padded(layer); d < layer->size; d++, n++) {
            int32_t s =
                capsc_routing_scale(pass->sums[n], scale) + (bias ? bias[j * layer->size + d] : 0);
            if (pass->is_last && layer->offset) {
                s += capsc_routing_scale(pass->offset_sums[n], layer->offset_scale);
            }
            pass->sums[n] = s;
        }
    }
}

/* Squashes one set of values that share a gain, into V or the output. In [J][size], that set is a
 * rectangle whose corner is value `left` of output capsule `top`. */
static void squash_sums(const pass_state *pass, int8_t *arena, int32_t top, int32_t left) {
    const capsc_routing *const layer = pass->block.layer;
    const int32_t bottom = top + layer->squash_outputs, right = left + layer->squash_values;
    const int32_t padded = capsc_routing_padded(layer), limit = layer->agreement_limit;
    const int32_t high = layer->output_bytes == 1 ? INT8_MAX : INT16_MAX;
    capsc_i16 *const agreement = (capsc_i16 *)(arena + layer->agreement);
    uint64_t q = 0;
    for (int32_t j = top; j < bottom; j++) {
        for (int32_t d = left; d < right; d++) {
            const int32_t s = (int32_t)pass->sums[j * padded + d];
            q += (uint64_t)capsc_product(s, s);
        }
    }
    int32_t shift;
    const int32_t gain = capsc_gain_at(CAPSC_ROUTING_GAIN(layer, pass->is_last), q, &shift);
    for (int32_t j = top; j < bottom; j++) {
        for (int32_t d = left, n = j * padded + left; d < right; d++, n++) {
            const int32_t v = CAPSC_ROUTING_SQUASH((int32_t)pass->sums[n], gain, shift);
            if (pass->is_last) {
                capsc_store(arena + layer->output, j * layer->size + d, layer->output_bytes,
                            capsc_clamp(v, -high - 1, high));
            } else {
                agreement[n] = CAPSC_ROUTING_NEXT_AGREEMENT(layer, agreement[n], v, limit);
            }
        }
    }
}

/* If it were inlined, its 64-bit temporaries would stay on the stack all through the sweep. */
#if defined(__GNUC__)
__attribute__((noinline))
#endif
static void finish_pass(const pass_state *pass, int8_t *arena) {
    const capsc_routing *const layer = pass->block.layer;
    scale_sums(pass);
    for (int32_t j = 0; j < layer->outputs; j += layer->squash_outputs) {
        for (int32_t d = 0; d < layer->size; d += layer->squash_values) {
            squash_sums(pass, arena, j, d);
        }
    }
}

void capsc_routing_passes(const capsc_routing *layer, int8_t *arena,
                          capsc_routing_sweep_fn *sweep_inputs) {
    const int32_t values = layer->outputs * capsc_routing_padded(layer);
    capsc_i16 *const agreement = (capsc_i16 *)(arena + layer->agreement);
    pass_state pass;
    pass.block.layer = layer;
    pass.block.records = (capsc_i32 *)(arena + layer->records);
    pass.block.agreement = agreement;
    pass.block.widened = (capsc_i16 *)(arena + layer->widened);
    pass.sums = (capsc_i64 *)(arena + layer->sums);
    pass.offset_sums = pass.sums + values;
    pass.peaks = (capsc_i32 *)(arena + layer->peaks);
    pass.totals = layer->over_inputs ? pass.peaks + layer->outputs : NULL;
    for (int32_t n = 0; n < values; n++) {
        agreement[n] = 0;
    }
    for (int32_t number = 0; number < layer->passes; number++) {
        pass.prior = CAPSC_ROUTING_KEEPS_PRIOR(layer, number) ? layer->prior : NULL;
        pass.is_even = number == 0 && !layer->prior;
        pass.is_last = CAPSC_ROUTING_IS_LAST(layer, number);
        for (int32_t n = 0; n < (layer->offset ? 2 * values : values); n++) {
            pass.sums[n] = 0;
        }
        sweep_inputs(&pass, arena);
        finish_pass(&pass, arena);
    }
}

void capsc_routing_run(const capsc_routing *layer, int8_t *arena) {
    capsc_routing_passes(layer, arena, sweep);
}
