#include "capsc_state.h"

void capsc_state_reset(const capsc_state_piece *pieces, int32_t count, int8_t *state) {
    for (const capsc_state_piece *piece = pieces; piece < pieces + count; piece++) {
        *(capsc_i32 *)(state + piece->ring.rotation) = 0;
        for (int32_t at = 0; at < piece->ring.size; at += piece->bytes) {
            capsc_store(state + piece->ring.offset + at, 0, piece->bytes, piece->zero_point);
        }
    }
    *(capsc_i32 *)state = 1;
}

void capsc_state_fill(const capsc_ring *ring, const int8_t *pattern, int32_t rows,
                      int32_t row_bytes, int8_t *state) {
    /* `rows` times the bytes that the current part still lacks, which spares a division. */
    int32_t left = ring->size;
    for (int32_t at = 0; at < ring->size; at += row_bytes) {
        capsc_move(state + ring->offset + at, pattern, row_bytes);
        left -= rows * row_bytes;
        if (left == 0) {
            left = ring->size;
            pattern += row_bytes;
        }
    }
}

/* Four words at a time where it can, since a history can be most of what a run touches. */
static void copy(int8_t *to, const int8_t *from, int32_t bytes) {
    if ((((uintptr_t)to | (uintptr_t)from) & 3) == 0) {
        for (; bytes >= 16; bytes -= 16, from += 16, to += 16) {
            const capsc_i32 *const source = (const capsc_i32 *)from;
            const int32_t a = source[0], b = source[1], c = source[2], d = source[3];
            capsc_i32 *const target = (capsc_i32 *)to;
            target[0] = a, target[1] = b, target[2] = c, target[3] = d;
        }
    }
    if (bytes) {
        capsc_move(to, from, bytes);
    }
}

static void transfer(const capsc_state *layer, int8_t *arena, int8_t *state, int writes) {
    int8_t *const ring = state + layer->ring.offset;
    int8_t *run = arena + layer->arena;
    for (int32_t i = 0; i < layer->counts[0]; i++) {
        for (int32_t j = 0; j < layer->counts[1]; j++) {
            const int32_t first = layer->start + i * layer->strides[0] + j * layer->strides[1];
            int32_t at = capsc_ring_place(&layer->ring, state, first);
            for (int32_t left = layer->run_bytes; left; at = 0) { /* twice, if the run wraps */
                const int32_t bytes = left < layer->ring.size - at ? left : layer->ring.size - at;
                copy(writes ? ring + at : run, writes ? run : ring + at, bytes);
                run += bytes;
                left -= bytes;
            }
        }
    }
}

void capsc_state_read(const capsc_state *layer, int8_t *arena, int8_t *state) {
    transfer(layer, arena, state, 0);
}

void capsc_state_write(const capsc_state *layer, int8_t *arena, int8_t *state) {
    const int32_t rotation = capsc_ring_place(&layer->ring, state, layer->advance);
    *(capsc_i32 *)(state + layer->ring.rotation) = rotation;
    transfer(layer, arena, state, 1);
}
