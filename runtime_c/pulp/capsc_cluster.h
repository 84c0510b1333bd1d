/* A team of cluster cores. The whole network runs in one fork: every core calls every layer, and
 * each layer ends with a barrier. The arena and the weights lie in L2, and core 0 drives the DMA.
 */
#ifndef CAPSC_CLUSTER_H
#define CAPSC_CLUSTER_H

#include "capsc_xpulp.h"
#include "pmsis.h"

enum {
    CAPSC_CL_IN_FLIGHT = 8,     /* the most DMA transfers at a time */
    CAPSC_CL_LAYER_WORDS = 64,  /* the room in L1 for a layer's description */
    CAPSC_CL_HEADER_BYTES = 640 /* of L1, below every layer's buffers */
};

/* Why a run failed: the cluster did not open, too little L1 was free, or the task was refused. */
enum { CAPSC_CL_NO_CLUSTER = 1, CAPSC_CL_NO_L1, CAPSC_CL_NO_TASK };

/* One core's view of the team. */
typedef struct {
    int32_t core;  /* from 0. At `cores` or beyond it gets no work, but still meets each barrier. */
    int32_t cores; /* that share the work: 1 to 8 */
    int8_t *arena, *l1; /* in L2 and in L1, both aligned to 8 bytes */
} capsc_team;

typedef struct {
    void (*layers)(const capsc_team *team); /* runs on every core */
    int8_t *arena;                          /* in L2, aligned to 8 bytes */
    int32_t cores;                          /* 1 to 8 */
    int32_t l1_bytes; /* to allocate, with the header and 8 bytes for alignment */
} capsc_network;

/* Call these on the fabric controller, one at a time. They return 0, or one of the CAPSC_CL_NO_
 * codes. The first opens the cluster and closes it again. */
int capsc_cl_run(const capsc_network *network);
int capsc_cl_run_on(const capsc_network *network, struct pi_device *cluster);

/* The team copies a layer's description into L1, where a load takes one cycle. */
const void *capsc_cl_adopt(const capsc_team *team, const void *layer, int32_t bytes);

/* Core 0 starts to move `lines` lines of `length` bytes, which lie `stride` bytes apart in L2 and
 * end to end in L1. Any size will do. */
void capsc_cl_move(const capsc_team *team, pi_cl_dma_dir_e direction, const void *l2, int8_t *l1,
                   int32_t length, int32_t lines, int32_t stride);

/* Waits for every transfer, and for every core. */
void capsc_cl_join(const capsc_team *team);

CAPSC_INLINE void capsc_cl_fetch(const capsc_team *team, const void *l2, int8_t *l1,
                                 int32_t bytes) {
    capsc_cl_move(team, PI_CL_DMA_DIR_EXT2LOC, l2, l1, bytes, 1, bytes);
}

CAPSC_INLINE void capsc_cl_store(const capsc_team *team, int8_t *l2, int8_t *l1, int32_t bytes) {
    capsc_cl_move(team, PI_CL_DMA_DIR_LOC2EXT, l2, l1, bytes, 1, bytes);
}

/* This core's part of `count` items. The rounding favours core 0, which also drives the DMA. */
CAPSC_INLINE capsc_range capsc_cl_share(const capsc_team *team, int32_t count) {
    const uint32_t before = (uint32_t)(count * team->core), cores = (uint32_t)team->cores;
    if (team->core >= team->cores) {
        return (capsc_range){0, 0};
    }
    if (cores == 8) { /* a division takes up to 35 cycles */
        return (capsc_range){(int32_t)(before / 8), (int32_t)((before + (uint32_t)count) / 8)};
    }
    return (capsc_range){(int32_t)(before / cores), (int32_t)((before + (uint32_t)count) / cores)};
}

#endif
