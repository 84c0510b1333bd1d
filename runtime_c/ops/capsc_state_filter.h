/* One pixel of a depthwise convolution, which reads a history where it lies in the state:
 * output[c] = requantize(bias[c] + the sum over t of weights[t][c] * tap t's channel c). */
#ifndef CAPSC_STATE_FILTER_H
#define CAPSC_STATE_FILTER_H

#include "capsc_state.h"

typedef struct capsc_state_filter capsc_state_filter;

/* `first` is channel 0 of tap 0, in a ring that wraps at `end`. No tap's channels straddle that. */
typedef void capsc_state_filter_fn(const void *weights, const int8_t *first, void *output,
                                   const int8_t *end, const capsc_state_filter *layer);

struct capsc_state_filter {
    capsc_ring ring;
    int32_t start, stride; /* in bytes of the ring: where tap 0 lies, and from one to the next */
    int32_t output;        /* offset in the arena */
    capsc_state_filter_fn *multiply;
    const void *weights; /* with biases and multipliers, in the order that `multiply` reads */
    int32_t taps, channels;
    int32_t input_bytes; /* in one value: 1 or 2 */
    capsc_requantization requantization;
};

void capsc_state_filter_run(const capsc_state_filter *layer, int8_t *arena, const int8_t *state);

/* Its weights are int32 biases[channels], int32 multipliers[channels] and int8 [taps][channels]. */
capsc_state_filter_fn capsc_state_filter_multiply;

#endif
