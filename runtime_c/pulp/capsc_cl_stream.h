/* Items that do not depend on each other, such as capsules, streamed through L1 a chunk at a time.
 * While the cores share one chunk, the DMA stores the one before and fetches the next. */
#ifndef CAPSC_CL_STREAM_H
#define CAPSC_CL_STREAM_H

#include "capsc_cluster.h"

typedef struct {
    const void *constant; /* or NULL, for an array in the arena at `offset` */
    int32_t offset;
    int32_t item_bytes; /* 0 if there is no such array */
    int32_t at[2];      /* offsets in L1 */
} capsc_cl_array;

/* One core's share of a chunk. */
typedef struct {
    const void *layer; /* its description, which lies at the start of L1 */
    const int8_t *table, *a, *b;
    int8_t *output;
    int32_t count; /* at least 1 */
    const void *context;
} capsc_cl_items;

typedef void capsc_cl_items_fn(const capsc_cl_items *items);

/* The first member of a layer's description. */
typedef struct {
    capsc_cl_items_fn *compute;
    capsc_cl_array a, b, output;
    const void *table; /* stays in L1 for the whole layer */
    int32_t table_bytes, table_at;
    int32_t count, chunk;
} capsc_cl_stream;

/* Adopts a description of `bytes` in all, and starts to fetch its table and its first chunk. */
const void *capsc_cl_stream_open(const capsc_team *team, const capsc_cl_stream *layer,
                                 int32_t bytes);

/* Starts to fetch the first chunk again, for another sweep. */
void capsc_cl_stream_rewind(const capsc_team *team, const capsc_cl_stream *layer);

/* Goes once through the items of an opened layer. */
void capsc_cl_stream_sweep(const capsc_team *team, const capsc_cl_stream *layer,
                           const void *context);

CAPSC_INLINE void capsc_cl_stream_run(const capsc_team *team, const capsc_cl_stream *layer,
                                      int32_t bytes) {
    capsc_cl_stream_sweep(team, capsc_cl_stream_open(team, layer, bytes), NULL);
}

#endif
