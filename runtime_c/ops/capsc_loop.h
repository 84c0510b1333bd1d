/* A loop whose body is a list of layers, with an arena of its own. Before and after each step, the
 * loop copies the body's inputs into that arena and its outputs out of it. */
#ifndef CAPSC_LOOP_H
#define CAPSC_LOOP_H

#include "capsc_base.h"

/* A dense layer of the body, for `groups` > 0 groups of four int16 outputs. */
typedef void capsc_loop_dense_fn(void *output, const void *input, const void *weights,
                                 int32_t groups);

/* Copies `bytes` bytes between places that do not overlap. Either may have any alignment. */
void capsc_loop_copy(int8_t *to, const void *from, int32_t bytes);

/* The same, for so few bytes that a call would take longer. */
CAPSC_INLINE void capsc_loop_copy_few(int8_t *to, const void *from, int32_t bytes) {
    for (int32_t i = 0; i < bytes; i++) {
        to[i] = ((const int8_t *)from)[i];
    }
}

#endif
