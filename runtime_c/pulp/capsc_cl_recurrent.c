#include "capsc_cl_recurrent.h"

enum { GROUP = CAPSC_RECURRENT_GROUP, TABLE_BYTES = 1024 };

void capsc_cl_recurrent_product(capsc_i32 *sums, const capsc_i16 *hidden, const uint32_t *weights,
                                int32_t groups, int32_t units) {
    const capsc_i32 *w = (const capsc_i32 *)weights;
    const capsc_i32 *const start = (const capsc_i32 *)hidden, *const end =
                                                                  start + (units + 3) / 4 * 2;
    for (; groups > 0; groups--) {
        int32_t high[GROUP], low[GROUP];
        CAPSC_UNROLL
        for (int32_t row = 0; row < GROUP; row++) {
            high[row] = 0;
            low[row] = *w++;
        }
        for (const capsc_i32 *h = start; h != end; h += 2, w += GROUP) {
            const int32_t high_bytes = h[0], low_bytes = h[1];
            const int32_t rows[GROUP] = {w[0], w[1], w[2], w[3]};
            CAPSC_UNROLL
            for (int32_t row = 0; row < GROUP; row++) {
                high[row] = capsc_xp_sdotsp4(rows[row], high_bytes, high[row]);
                low[row] = capsc_xp_sdotsp4(rows[row], low_bytes, low[row]);
            }
        }
        CAPSC_UNROLL
        for (int32_t row = 0; row < GROUP; row++) {
            const int32_t sum = (int32_t)(((uint32_t)high[row] << 8) + (uint32_t)low[row]);
            *sums++ = capsc_multiply_high(sum, ((const capsc_i16 *)w)[row]);
        }
        w += GROUP / 2;
    }
}

/* Writes this core's units in the form that the product reads. */
static void split(int8_t *bytes, const capsc_i16 *values, capsc_range part) {
    for (int32_t u = part.first; u < part.end; u++) {
        int8_t *const at = bytes + u + (u & ~3);
        at[0] = (int8_t)(values[u] >> 8);
        at[4] = (int8_t)((values[u] & 255) - 128);
    }
}

/* This core's share of `count` groups from `first` on, whose weights are at `weights` in L1. */
static void multiply_share(const capsc_team *team, const capsc_cl_recurrent *cl,
                           const uint32_t *weights, int32_t first, int32_t count) {
    const capsc_recurrent *const layer = &cl->layer;
    const capsc_range share = capsc_cl_share(team, count);
    layer->product((capsc_i32 *)(team->l1 + layer->sums) + GROUP * (first + share.first),
                   (const capsc_i16 *)(team->l1 + cl->bytes),
                   weights + share.first * layer->group_words, share.end - share.first,
                   layer->units);
}

/* The sums of groups `first` to `end` - 1. Every core must have split its units. */
static void multiply(const capsc_team *team, const capsc_cl_recurrent *cl, int32_t first,
                     int32_t end) {
    const int32_t words = cl->layer.group_words, tile = cl->tile_groups;
    if (!tile) {
        const uint32_t *const all = (const uint32_t *)(team->l1 + cl->weights[0]);
        multiply_share(team, cl, all + first * words, first, end - first);
    }
    /* Each round fetches the next tile, and multiplies by the one that the last round fetched. */
    for (int32_t at = first - tile, side = 0; tile && at < end; at += tile, side ^= 1) {
        const int32_t next = capsc_xp_min(at + tile, end);
        capsc_cl_fetch(team, cl->layer.weights + next * words, team->l1 + cl->weights[side],
                       4 * words * capsc_xp_min(tile, end - next));
        if (at >= first) {
            multiply_share(team, cl, (const uint32_t *)(team->l1 + cl->weights[side ^ 1]), at,
                           next - at);
        }
        capsc_cl_join(team);
    }
    pi_cl_team_barrier();
}

static void run_step(const capsc_team *team, const capsc_cl_recurrent *cl,
                     const capsc_recurrent_step *step) {
    const capsc_recurrent *const layer = &cl->layer;
    const int32_t groups = layer->stride >> 2, first = layer->reset ? 2 * groups : 0;
    if (layer->reset) {
        multiply(team, cl, 0, first);
        layer->reset(layer, step);
        split(team->l1 + cl->bytes, step->other, step->part);
        pi_cl_team_barrier();
    }
    multiply(team, cl, first, layer->gates * groups);
    layer->cell(layer, step);
    split(team->l1 + cl->bytes, step->hidden, step->part);
}

/* All the steps of one item of the batch. */
static void run_item(const capsc_team *team, const capsc_cl_recurrent *cl, int32_t item) {
    const capsc_recurrent *const layer = &cl->layer;
    int8_t *const l1 = team->l1, *const arena = team->arena;
    const int32_t units = layer->units, cell_bytes = layer->cell_table ? 2 * units : 0;
    const int32_t input_bytes = 2 * layer->gates * units, bytes = layer->hidden_bytes * units;
    const int8_t *input = arena + layer->input.offset + item * input_bytes;
    int8_t *output = arena + layer->output.offset + item * bytes;
    int8_t *const last_hidden = arena + layer->last_hidden + item * bytes;
    int8_t *const last_cell = arena + layer->last_cell + item * cell_bytes;
    capsc_recurrent_step step;
    step.sums = (capsc_i32 *)(l1 + layer->sums);
    step.hidden = (capsc_i16 *)(l1 + layer->hidden);
    step.output = l1 + cl->output[1];
    step.other = (capsc_i16 *)(l1 + (cell_bytes ? cl->cell : layer->gated));
    step.part = capsc_cl_share(team, units);

    capsc_cl_fetch(team, last_hidden, step.output, bytes);
    capsc_cl_fetch(team, last_cell, l1 + cl->cell, cell_bytes);
    capsc_cl_fetch(team, input, l1 + cl->input[0], input_bytes);
    capsc_cl_join(team);
    capsc_recurrent_load(layer, step.hidden, step.output, step.part);
    split(l1 + cl->bytes, step.hidden, step.part);
    pi_cl_team_barrier();
    for (int32_t t = 0; t < layer->steps; t++, output += layer->batch * bytes) {
        if (t + 1 < layer->steps) {
            input += layer->batch * input_bytes;
            capsc_cl_fetch(team, input, l1 + cl->input[~t & 1], input_bytes);
        }
        step.input = (const capsc_i16 *)(l1 + cl->input[t & 1]);
        step.output = l1 + cl->output[t & 1];
        run_step(team, cl, &step);
        capsc_cl_join(team);
        capsc_cl_store(team, output, step.output, bytes);
    }
    capsc_cl_store(team, last_hidden, step.output, bytes);
    capsc_cl_store(team, last_cell, l1 + cl->cell, cell_bytes);
    capsc_cl_join(team);
}

/* Starts to copy constants into L1, unless they are NULL, and returns where they will be. */
static const void *bring(const capsc_team *team, const void *l2, int32_t offset, int32_t bytes) {
    capsc_cl_fetch(team, l2, team->l1 + offset, l2 ? bytes : 0);
    return l2 ? team->l1 + offset : NULL;
}

/* Core 0 brings in the constants, points the layer's copy in L1 at them, and starts the states. */
static void prepare(const capsc_team *team, capsc_cl_recurrent *cl) {
    capsc_recurrent *const layer = &cl->layer;
    if (!cl->tile_groups) {
        bring(team, layer->weights, cl->weights[0],
              layer->gates * layer->stride * layer->group_words);
    }
    layer->gate_table = bring(team, layer->gate_table, cl->tables[0], TABLE_BYTES);
    layer->candidate_table = bring(team, layer->candidate_table, cl->tables[1], TABLE_BYTES);
    layer->cell_table = bring(team, layer->cell_table, cl->tables[2], TABLE_BYTES);
    layer->reset_bias = bring(team, layer->reset_bias, cl->constants, 4 * layer->units);
    layer->peepholes = bring(team, layer->peepholes, cl->constants, 6 * layer->units);
    capsc_recurrent_start(layer, team->arena);
}

void capsc_cl_recurrent_run(const capsc_team *team, const capsc_cl_recurrent *description) {
    const capsc_cl_recurrent *const cl = capsc_cl_adopt(team, description, sizeof *description);
    if (team->core == 0) {
        prepare(team, (capsc_cl_recurrent *)cl);
    }
    capsc_cl_join(team);
    for (int32_t item = 0; item < cl->layer.batch; item++) {
        run_item(team, cl, item);
    }
}
