#include "capsc_cl_routing.h"

/* The number of int64 sums that each core keeps. */
CAPSC_INLINE int32_t sum_count(const capsc_cl_routing *layer) {
    return layer->outputs * layer->output_size << layer->has_offset;
}

CAPSC_INLINE capsc_i64 *sums_of(const capsc_team *team, const capsc_cl_routing *layer,
                                int32_t core) {
    return (capsc_i64 *)(team->l1 + layer->own_at + core * layer->own_bytes);
}

CAPSC_INLINE capsc_i32 *peaks_of(const capsc_team *team, const capsc_cl_routing *layer,
                                 int32_t core) {
    return (capsc_i32 *)(sums_of(team, layer, core) + sum_count(layer));
}

/* Finds each output's largest logit among those that the cores found. */
static void merge_peaks(const capsc_team *team, const capsc_cl_routing *layer) {
    const capsc_range mine = capsc_cl_share(team, layer->outputs);
    for (int32_t j = mine.first; j < mine.end; j++) {
        int32_t peak = INT32_MIN;
        for (int32_t core = 0; core < team->cores; core++) {
            peak = capsc_xp_max(peak, peaks_of(team, layer, core)[j]);
        }
        ((capsc_i32 *)(team->l1 + layer->peaks_at))[j] = peak;
    }
}

/* Adds up sum number n of every core, and scales the total. */
static int32_t merge_sum(const capsc_team *team, const capsc_cl_routing *layer, int32_t n,
                         int64_t scale) {
    int64_t sum = 0;
    for (int32_t core = 0; core < team->cores; core++) {
        sum += sums_of(team, layer, core)[n];
    }
    return capsc_routing_scale(sum, scale);
}

/* The scale of output j's sums. CAPSC_CL_ADD_UP leaves the common coupling to be applied here. */
static int64_t scale_of(const capsc_team *team, const capsc_cl_routing *layer, int32_t task,
                        int32_t j) {
    const int32_t coupling = task == CAPSC_CL_ADD_UP ? layer->even_coupling : 1;
    if (!layer->over_inputs) {
        return layer->sum_scale * coupling;
    }
    int32_t total = task == CAPSC_CL_ADD_UP ? layer->inputs * coupling : 0;
    for (int32_t core = 0; core < team->cores; core++) {
        total += peaks_of(team, layer, core)[layer->outputs + j];
    }
    return layer->sum_scale / total * coupling;
}

/* Turns the cores' sums into the int32 values that are to be squashed. */
static void merge_values(const capsc_team *team, const capsc_cl_routing *layer,
                         const capsc_cl_pass *pass, const int32_t *bias) {
    const int32_t count = layer->outputs * layer->output_size;
    const capsc_range mine = capsc_cl_share(team, count);
    int64_t scale = 0;
    for (int32_t n = mine.first, j = n / layer->output_size, row_end = 0; n < mine.end; n++) {
        if (n >= row_end) {
            scale = scale_of(team, layer, pass->task, j);
            row_end = ++j * layer->output_size;
        }
        int32_t s = merge_sum(team, layer, n, scale) + (bias ? bias[n] : 0);
        if (pass->uses_offset) {
            s += merge_sum(team, layer, count + n, layer->offset_scale);
        }
        ((capsc_i32 *)(team->l1 + layer->values_at))[n] = s;
    }
}

/* Squashes the values that share a gain, which lie `step` apart from number `first` on. */
static void squash(const capsc_team *team, const capsc_cl_routing *layer, int32_t is_last,
                   int32_t first, int32_t step) {
    const capsc_i32 *const s = (const capsc_i32 *)(team->l1 + layer->values_at);
    const capsc_gain *const curve = CAPSC_ROUTING_GAIN(layer, is_last);
    const int32_t end = first + layer->squash_outputs * layer->squash_values * step;
    uint64_t q = 0;
    for (int32_t n = first; n < end; n += step) {
        q += (uint64_t)((int64_t)s[n] * s[n]);
    }
    int32_t exponent;
    const int32_t gain = capsc_cl_gain(curve->table, q, &exponent);
    for (int32_t n = first; n < end; n += step) {
        const int32_t v = CAPSC_ROUTING_SQUASH(s[n], gain, exponent + curve->shift);
        if (is_last) {
            const int32_t bytes = layer->output_bytes;
            capsc_store(team->arena + layer->output, n, bytes,
                        bytes == 1 ? capsc_xp_clip8(v) : capsc_xp_clip16(v));
        } else {
            capsc_i16 *const total = (capsc_i16 *)(team->l1 + layer->agreement_at) + n +
                                     (layer->output_size % 2 ? n / layer->output_size : 0);
            *total = CAPSC_ROUTING_NEXT_AGREEMENT(layer, *total, v, layer->agreement_limit);
        }
    }
}

static void squash_all(const capsc_team *team, const capsc_cl_routing *layer, int32_t is_last) {
    const int32_t along_outputs = layer->squash_outputs > 1;
    const int32_t count =
        layer->outputs * layer->output_size / layer->squash_outputs / layer->squash_values;
    const capsc_range mine = capsc_cl_share(team, count);
    for (int32_t n = mine.first; n < mine.end; n++) {
        squash(team, layer, is_last, n * layer->squash_values,
               along_outputs ? layer->output_size : 1);
    }
}

static void fill(capsc_i32 *words, int32_t count, int32_t value) {
    for (int32_t n = 0; n < count; n++) {
        ((volatile capsc_i32 *)words)[n] = value; /* an SDK's memset goes byte by byte */
    }
}

void capsc_cl_routing_run(const capsc_team *all, const capsc_cl_routing *layer) {
    layer = capsc_cl_chunks_open(all, &layer->chunks, sizeof *layer);
    const capsc_team workers = {all->core, layer->cores, all->arena, all->l1};
    const capsc_team *const team = &workers;
    const int32_t is_worker = team->core < team->cores;
    capsc_i32 *const agreement = (capsc_i32 *)(team->l1 + layer->agreement_at);
    const capsc_range mine = capsc_cl_share(team, layer->outputs * ((layer->output_size + 1) / 2));
    fill(agreement + mine.first, mine.end - mine.first, 0);
    capsc_cl_pass pass;
    pass.agreement = agreement;
    pass.peaks = (capsc_i32 *)(team->l1 + layer->peaks_at);
    pass.sums = sums_of(team, layer, team->core);
    pass.own_peaks = peaks_of(team, layer, team->core);
    pass.totals = pass.own_peaks + layer->outputs;
    pass.pairs = pass.totals + layer->outputs;
    for (int32_t number = 0; number < layer->passes; number++) {
        const int32_t is_last = CAPSC_ROUTING_IS_LAST(layer, number);
        pass.uses_prior = layer->has_prior && CAPSC_ROUTING_KEEPS_PRIOR(layer, number);
        pass.uses_offset = layer->has_offset && is_last;
        const int32_t is_even = number == 0 && !pass.uses_prior && !pass.uses_offset;
        fill((capsc_i32 *)pass.sums, is_worker * 2 * sum_count(layer), 0);
        if (is_worker && layer->over_inputs) {
            fill(pass.own_peaks, layer->outputs, INT32_MIN);
            fill(pass.totals, layer->outputs, 0);
        }
        if (layer->over_inputs && !is_even) {
            pass.task = CAPSC_CL_FIND_PEAKS;
            capsc_cl_chunks_sweep(team, &layer->chunks, &pass);
            capsc_cl_chunks_rewind(team, &layer->chunks);
            merge_peaks(team, layer);
        }
        pass.task = is_even ? CAPSC_CL_ADD_UP : CAPSC_CL_COUPLE;
        capsc_cl_chunks_sweep(team, &layer->chunks, &pass);
        if (!is_last) {
            capsc_cl_chunks_rewind(team, &layer->chunks);
        }
        merge_values(team, layer, &pass, CAPSC_ROUTING_BIAS(layer, is_last));
        pi_cl_team_barrier();
        squash_all(team, layer, is_last);
    }
    pi_cl_team_barrier();
}
