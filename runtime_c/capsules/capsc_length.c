#include "capsc_length.h"

/* Digit by digit, with no division. */
static int32_t square_root(uint64_t q) {
    uint64_t root = 0, bit = 1ULL << 60;
    for (; bit; bit >>= 2) {
        const uint64_t trial = root + bit;
        root >>= 1;
        if (q >= trial) {
            q -= trial;
            root += bit;
        }
    }
    return (int32_t)root;
}

/* The same in single registers, from the first byte that is not 0. */
static int32_t short_square_root(uint32_t q) {
    uint32_t root = 0, bit = 1u << (q >> 24 ? 30 : q >> 16 ? 22 : q >> 8 ? 14 : 6);
    for (; bit; bit >>= 2) {
        const uint32_t trial = root + bit;
        root >>= 1;
        if (q >= trial) {
            q -= trial;
            root += bit;
        }
    }
    return (int32_t)root;
}

void capsc_length_run(const capsc_length *layer, int8_t *arena) {
    const capsc_i16 *x = (const capsc_i16 *)(arena + layer->input);
    for (int32_t n = 0; n < layer->count; n++, x += layer->size) {
        uint64_t q = layer->epsilon;
        for (int32_t d = 0; d < layer->size; d++) {
            q += (uint32_t)(x[d] * x[d]);
        }
        const int32_t root = q >> 32 ? square_root(q) : short_square_root((uint32_t)q);
        capsc_store(arena + layer->output, n, layer->requantization.bytes,
                    capsc_requantize_sum(root, layer->multiplier, &layer->requantization));
    }
}
