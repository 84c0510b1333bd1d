/* The state: memory that outlives a run, and the layers that read and write it.
 *
 * The state starts with a word that is 0 until it has been reset. Each piece of it is a ring
 * buffer, whose byte n lies at (n + rotation) % size. A history of frames drops its oldest by
 * rotating. */
#ifndef CAPSC_STATE_H
#define CAPSC_STATE_H

#include "capsc_base.h"

typedef struct {
    int32_t offset, size; /* in bytes of the state */
    int32_t rotation;     /* offset in the state of the word that holds it: from 0 to size - 1 */
} capsc_ring;

typedef struct {
    capsc_ring ring;
    int16_t zero_point;
    int16_t bytes; /* in one value: 1 or 2 */
} capsc_state_piece;

/* Run [i][j] is bytes start + i * strides[0] + j * strides[1] onwards of the ring. In the arena,
 * the runs lie end to end. */
typedef struct {
    capsc_ring ring;
    int32_t advance; /* what a write first adds to the rotation: from 0 to size - 1 */
    int32_t arena;   /* offset of the first run */
    int32_t start, run_bytes;
    int32_t counts[2], strides[2];
} capsc_state;

/* Where byte `at` of the ring lies, from the start of the ring's memory. */
CAPSC_INLINE int32_t capsc_ring_place(const capsc_ring *ring, const int8_t *state, int32_t at) {
    at += *(const capsc_i32 *)(state + ring->rotation);
    return at < ring->size ? at : at - ring->size;
}

CAPSC_INLINE int capsc_state_is_ready(const void *state) {
    return *(const capsc_i32 *)state != 0;
}

/* Sets each of `count` pieces to its one value, which as a rule stands for zero. */
void capsc_state_reset(const capsc_state_piece *pieces, int32_t count, int8_t *state);

/* Gives a ring that has just been reset other values. `pattern` has `rows` rows of `row_bytes`. The
 * ring has an equal part for each row, which is filled with copies of it. */
void capsc_state_fill(const capsc_ring *ring, const int8_t *pattern, int32_t rows,
                      int32_t row_bytes, int8_t *state);

void capsc_state_read(const capsc_state *layer, int8_t *arena, int8_t *state);
void capsc_state_write(const capsc_state *layer, int8_t *arena, int8_t *state);

#endif
