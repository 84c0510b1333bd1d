#include "capsc_cluster.h"

/* The DMA's largest size, stride and line length; and the largest multiple of 8 within that. */
enum { DMA_LIMIT = 32767, DMA_PIECE = 32760 };

typedef struct {
    capsc_i64 layer[CAPSC_CL_LAYER_WORDS / 2];
    uint32_t started, finished;
    pi_cl_dma_cmd_t transfers[CAPSC_CL_IN_FLIGHT];
} l1_header;

typedef char header_fits[sizeof(l1_header) + 8 <= CAPSC_CL_HEADER_BYTES ? 1 : -1];

/* In L2, since the cluster cannot count on reaching the fabric controller's stack. */
static PI_L2 struct {
    struct pi_cluster_task task;
    capsc_network network;
    int8_t *l1;
} job;

static void on_each_core(void *unused) {
    (void)unused;
    const capsc_network *const network = &job.network;
    const capsc_team team = {(int32_t)pi_core_id(), network->cores, network->arena, job.l1};
    if (team.core == 0) {
        ((l1_header *)team.l1)->started = ((l1_header *)team.l1)->finished = 0;
    }
    network->layers(&team);
}

static void on_cluster(void *unused) {
    pi_cl_team_fork(job.network.cores, on_each_core, unused);
}

int capsc_cl_run_on(const capsc_network *network, struct pi_device *cluster) {
    int8_t *const l1 = pi_cl_l1_malloc(cluster, (uint32_t)network->l1_bytes);
    if (!l1) {
        return CAPSC_CL_NO_L1;
    }
    job.network = *network;
    job.l1 = l1 + (-(uintptr_t)l1 & 7);
    pi_cluster_task(&job.task, on_cluster, NULL);
    const int failed = pi_cluster_send_task_to_cl(cluster, &job.task);
    pi_cl_l1_free(cluster, l1, network->l1_bytes);
    return failed ? CAPSC_CL_NO_TASK : 0;
}

int capsc_cl_run(const capsc_network *network) {
    struct pi_device cluster;
    struct pi_cluster_conf conf;
    pi_cluster_conf_init(&conf);
    conf.id = 0;
    pi_open_from_conf(&cluster, &conf);
    if (pi_cluster_open(&cluster)) {
        return CAPSC_CL_NO_CLUSTER;
    }
    const int status = capsc_cl_run_on(network, &cluster);
    pi_cluster_close(&cluster);
    return status;
}

const void *capsc_cl_adopt(const capsc_team *team, const void *layer, int32_t bytes) {
    capsc_i32 *const copy = (capsc_i32 *)team->l1;
    for (int32_t n = team->core, step = team->cores; n < bytes / 4; n += step) {
        copy[n] = ((const capsc_i32 *)layer)[n];
    }
    pi_cl_team_barrier();
    return copy;
}

static void await_all_but(l1_header *header, uint32_t count) {
    while (header->started - header->finished > count) {
        pi_cl_dma_cmd_wait(&header->transfers[header->finished++ % CAPSC_CL_IN_FLIGHT]);
    }
}

static pi_cl_dma_cmd_t *next_transfer(const capsc_team *team) {
    l1_header *const header = (l1_header *)team->l1;
    await_all_but(header, CAPSC_CL_IN_FLIGHT - 1);
    return &header->transfers[header->started++ % CAPSC_CL_IN_FLIGHT];
}

void capsc_cl_move(const capsc_team *team, pi_cl_dma_dir_e direction, const void *l2, int8_t *l1,
                   int32_t length, int32_t lines, int32_t stride) {
    if (team->core != 0 || length <= 0) {
        return;
    }
    if (length == stride && lines > 0) {
        length *= lines;
        lines = 1;
    }
    uint32_t l2_address = (uint32_t)(uintptr_t)l2, l1_address = (uint32_t)(uintptr_t)l1;
    while (lines > 0) {
        const int32_t most = lines > 1 && stride <= DMA_LIMIT ? DMA_LIMIT / length : 1;
        const int32_t count = capsc_xp_min(lines, most);
        if (count > 1) {
            pi_cl_dma_cmd_2d(l2_address, l1_address, count * length, stride, length, direction,
                             next_transfer(team));
        }
        for (int32_t at = 0; count == 1 && at < length; at += DMA_PIECE) {
            pi_cl_dma_cmd(l2_address + at, l1_address + at, capsc_xp_min(length - at, DMA_PIECE),
                          direction, next_transfer(team));
        }
        l2_address += count * stride;
        l1_address += count * length;
        lines -= count;
    }
}

void capsc_cl_join(const capsc_team *team) {
    if (team->core == 0) {
        await_all_but((l1_header *)team->l1, 0);
    }
    pi_cl_team_barrier();
}
