/* Routing on the cluster. The cores split the input capsules, each adding to sums of its own, and
 * after every pass they split the outputs to add those up and squash them.
 *
 * Array a of the stream is the input. Array b has a record for each input capsule: a word with its
 * scale, int16 prior[J] and offset[J] if the layer has them, each padded to whole words, and its
 * weights as [J][size][words]. Weights that all capsules share follow the exponentials in the
 * stream's table. With 4-bit weights, the low halves of a stored word are one word of weights and
 * the high halves the next, and each j starts a new word. */
#ifndef CAPSC_CL_ROUTING_H
#define CAPSC_CL_ROUTING_H

#include "capsc_cl_squash.h"
#include "capsc_squash.h"

typedef struct {
    capsc_cl_stream stream;           /* a core's share of a chunk is at most 16 capsules */
    int64_t sum_scale, offset_scale;  /* times 2^-34 */
    const int32_t *bias, *inner_bias; /* [J][size], or NULL */
    capsc_gain gain, inner_gain;
    int32_t output, output_bytes; /* its offset in the arena, and the width of a value */
    int32_t inputs, outputs, size;
    int32_t squash_outputs, squash_values; /* the extent of what shares a gain */
    int32_t passes, over_inputs, replaces, has_prior, has_offset;
    int32_t even_coupling, agreement_limit;
    /* Offsets in L1 of int16 V[J][size, padded to even], int32 s[J][size] and int32 peaks[J]. */
    int32_t agreement_at, values_at, peaks_at;
    /* Each core's own: int64 sums[J][size], twice with an offset, then int32 peaks[J], totals[J],
     * and the pairs of its share. */
    int32_t own_at, own_bytes;
    int32_t cores; /* fewer than the team's, if that many have no room */
} capsc_cl_routing;

/* What a sweep does with each prediction. */
enum { CAPSC_CL_ADD_UP, CAPSC_CL_FIND_PEAKS, CAPSC_CL_COUPLE };

/* The context of a sweep, on one core. */
typedef struct {
    int32_t task, uses_prior, uses_offset;
    const capsc_i32 *agreement, *peaks;
    capsc_i64 *sums;
    capsc_i32 *own_peaks, *totals;
    /* For each (i, j): the int16 prediction in whole words, then the logit or the coupling. */
    capsc_i32 *pairs;
} capsc_cl_pass;

/* A core's share of one task, in assembly. `pairs` has one more word for each input. */
typedef void capsc_cl_route_fn(const int8_t *inputs, const int8_t *records, int32_t count,
                               const int8_t *table, const capsc_i32 *agreement, capsc_i32 *pairs,
                               capsc_i64 *sums);

CAPSC_INLINE void capsc_cl_route_by(const capsc_cl_items *items, capsc_cl_route_fn *add_up,
                                    capsc_cl_route_fn *couple) {
    const capsc_cl_pass *const pass = (const capsc_cl_pass *)items->context;
    (pass->task == CAPSC_CL_ADD_UP ? add_up : couple)(
        items->a, items->b, items->count, items->table, pass->agreement, pass->pairs, pass->sums);
}

void capsc_cl_routing_run(const capsc_team *team, const capsc_cl_routing *layer);

#endif
