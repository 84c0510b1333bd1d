#include "capsc_cl_chunks.h"

static void move(const capsc_team *team, const capsc_cl_chunks *layer, const capsc_cl_array *array,
                 int32_t first, int32_t buffer) {
    const int8_t *const start = array->constant ? array->constant : team->arena + array->offset;
    const int32_t bytes = capsc_xp_min(layer->chunk, layer->count - first) * array->item_bytes;
    if (bytes > 0) {
        capsc_cl_move(team, array == &layer->output ? PI_CL_DMA_DIR_LOC2EXT : PI_CL_DMA_DIR_EXT2LOC,
                      start + first * array->item_bytes, team->l1 + array->at[buffer], bytes, 1,
                      bytes);
    }
}

CAPSC_INLINE void fetch(const capsc_team *team, const capsc_cl_chunks *layer, int32_t first,
                        int32_t buffer) {
    if (team->core == 0) {
        move(team, layer, &layer->a, first, buffer);
        move(team, layer, &layer->b, first, buffer);
    }
}

CAPSC_INLINE int8_t *item(const capsc_team *team, const capsc_cl_array *array, int32_t buffer,
                          int32_t index) {
    return team->l1 + array->at[buffer] + index * array->item_bytes;
}

const void *capsc_cl_chunks_open(const capsc_team *team, const capsc_cl_chunks *layer,
                                 int32_t bytes) {
    layer = capsc_cl_adopt(team, layer, bytes);
    capsc_cl_fetch(team, layer->table, team->l1 + layer->table_at, layer->table_bytes);
    fetch(team, layer, 0, 0);
    return layer;
}

void capsc_cl_chunks_rewind(const capsc_team *team, const capsc_cl_chunks *layer) {
    if (layer->chunk < layer->count) {
        fetch(team, layer, 0, 0);
    }
}

void capsc_cl_chunks_sweep(const capsc_team *team, const capsc_cl_chunks *layer,
                           const void *context) {
    capsc_cl_join(team);
    for (int32_t first = 0, buffer = 0; first < layer->count; first += layer->chunk, buffer ^= 1) {
        fetch(team, layer, first + layer->chunk, buffer ^ 1);
        const capsc_range mine =
            capsc_cl_share(team, capsc_xp_min(layer->chunk, layer->count - first));
        const capsc_cl_items items = {layer,
                                      team->l1 + layer->table_at,
                                      item(team, &layer->a, buffer, mine.first),
                                      item(team, &layer->b, buffer, mine.first),
                                      item(team, &layer->output, buffer, mine.first),
                                      mine.end - mine.first,
                                      context};
        if (items.count > 0) {
            layer->compute(&items);
        }
        capsc_cl_join(team);
        if (team->core == 0) {
            move(team, layer, &layer->output, first, buffer);
        }
    }
    capsc_cl_join(team);
}
