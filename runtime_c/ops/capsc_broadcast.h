/* Arithmetic between two tensors that broadcast, and reductions, as a nest of strided loops. */
#ifndef CAPSC_BROADCAST_H
#define CAPSC_BROADCAST_H

#include "capsc_base.h"

enum {
    CAPSC_ADD,
    CAPSC_MUL,
    CAPSC_DIV, /* rounds towards 0; a divisor of 0 counts as 1 */
    CAPSC_MAX,
    CAPSC_MIN,
    CAPSC_PRELU, /* a * b for negative a, otherwise a * its weight */
    CAPSC_SUM
};

/* Its values are (integer - zero_point) * weight. */
typedef struct {
    capsc_buffer buffer;     /* int8 or int16 */
    const int16_t *constant; /* if not NULL, it takes the buffer's place */
    int32_t constant_row;    /* values from one of its rows to the next; 0 if all share one */
    int32_t bytes;           /* in one value: 1 or 2 */
    int32_t zero_point;      /* 0 for a constant */
    int32_t weight;          /* such that the function's result fits 32 bits */
} capsc_operand;

typedef struct {
    capsc_operand a, b;
    capsc_buffer output;  /* int8 or int16 */
    const int32_t *loops; /* [loop_count][extent, a's stride, b's stride], in values */
    int32_t loop_count;   /* the innermost loop is the first */
    int32_t runs;         /* how often the innermost loop runs for a row of the output */
    int32_t folded;       /* how many runs a reduction folds into one result */
    int32_t function;     /* CAPSC_ADD to CAPSC_PRELU; to reduce, CAPSC_SUM, _MAX or _MIN */
    int32_t drop;         /* low bits, 0 to 63, that a reduction drops from its int64 total */
    int32_t multiplier;   /* Q32, not negative: see capsc_requantization */
    capsc_requantization requantization;
} capsc_broadcast;

/* output = function(a, b) */
void capsc_broadcast_part(const capsc_broadcast *layer, int8_t *arena, int32_t y, capsc_range part);

CAPSC_INLINE void capsc_broadcast_row(const capsc_broadcast *layer, int8_t *arena, int32_t y) {
    capsc_broadcast_part(layer, arena, y, (capsc_range){0, layer->runs * layer->loops[0]});
}

/* output = the sum, the largest or the least of a * b. Weights are not used. */
void capsc_broadcast_reduce_part(const capsc_broadcast *layer, int8_t *arena, capsc_range part);

CAPSC_INLINE void capsc_broadcast_reduce(const capsc_broadcast *layer, int8_t *arena) {
    capsc_broadcast_reduce_part(layer, arena, (capsc_range){0, layer->runs / layer->folded});
}

#endif
