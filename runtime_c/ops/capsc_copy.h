/* Data movement: output[n0][n1]... = input[start + n0 * strides[0] + n1 * strides[1] + ...]. */
#ifndef CAPSC_COPY_H
#define CAPSC_COPY_H

#include "capsc_base.h"

typedef struct {
    int32_t input, output;  /* offsets in the arena */
    int32_t bytes;          /* in one element: 1 or 2 */
    int32_t start;          /* the index of the first input element */
    int32_t count;          /* output elements: the product of the extents */
    int32_t loops;          /* axes of the output */
    const int32_t *extents; /* [loops], outermost first */
    const int32_t *strides; /* [loops], in input elements; they may be 0 or negative */
} capsc_copy;

void capsc_copy_part(const capsc_copy *layer, int8_t *arena, capsc_range part);

CAPSC_INLINE void capsc_copy_run(const capsc_copy *layer, int8_t *arena) {
    capsc_copy_part(layer, arena, (capsc_range){0, layer->count});
}

#endif
