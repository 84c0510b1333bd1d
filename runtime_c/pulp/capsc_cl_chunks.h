/* Items that do not depend on each other, such as capsules, taken through L1 in double-buffered
 * chunks. While the cores share one chunk, the DMA stores the one before and fetches the next. */
#ifndef CAPSC_CL_CHUNKS_H
#define CAPSC_CL_CHUNKS_H

#include "capsc_cluster.h"

/* An array in L2 that has an element for each item. */
typedef struct {
    const void *constant; /* its address, or NULL if it is in the arena */
    int32_t offset;       /* in the arena */
    int32_t item_bytes;   /* 0 if there is no such array */
    int32_t at[2];        /* the offsets in L1 of its two buffers; equal if there is one chunk */
} capsc_cl_array;

/* One core's share of a chunk. */
typedef struct {
    const void *layer;   /* the layer's description, which lies at the start of L1 */
    const int8_t *table; /* the layer's table, in L1 */
    const int8_t *a, *b; /* the share's first item in each input array, in L1 */
    int8_t *output;      /* and in the output array */
    int32_t count;       /* items, at least 1 */
    const void *context; /* as given to `capsc_cl_chunks_sweep` */
} capsc_cl_items;

typedef void capsc_cl_items_fn(const capsc_cl_items *items);

/* The first member of a layer's description. */
typedef struct {
    capsc_cl_items_fn *compute;
    capsc_cl_array a, b, output;   /* a and b are fetched, and the output is stored */
    const void *table;             /* NULL, or constants that stay in L1 for the whole layer */
    int32_t table_bytes, table_at; /* its size, and its offset in L1 */
    int32_t count;                 /* items in all, at least 1 */
    int32_t chunk; /* items in a chunk, from 1 to `count`; the last may have fewer */
} capsc_cl_chunks;

/* Copies a description of `bytes` in all into L1, and starts to fetch its table and its first
 * chunk. Returns the copy. */
const void *capsc_cl_chunks_open(const capsc_team *team, const capsc_cl_chunks *layer,
                                 int32_t bytes);

/* Starts to fetch the first chunk again, for another sweep. */
void capsc_cl_chunks_rewind(const capsc_team *team, const capsc_cl_chunks *layer);

/* Calls `compute` on all the items of an opened layer. */
void capsc_cl_chunks_sweep(const capsc_team *team, const capsc_cl_chunks *layer,
                           const void *context);

/* Runs a layer that needs one sweep. */
CAPSC_INLINE void capsc_cl_chunks_run(const capsc_team *team, const capsc_cl_chunks *layer,
                                      int32_t bytes) {
    capsc_cl_chunks_sweep(team, capsc_cl_chunks_open(team, layer, bytes), NULL);
}

#endif
