/* Squash on the cluster. An item is one int16 capsule. */
#ifndef CAPSC_CL_SQUASH_H
#define CAPSC_CL_SQUASH_H

#include "capsc_cl_chunks.h"

/* `capsc_gain_at`, with one instruction in place of its search for q's highest bit. The result is
 * the gain times 2^(*exponent + the table's shift). */
CAPSC_INLINE int32_t capsc_cl_gain(const int16_t *table, uint64_t q, int32_t *exponent) {
    int32_t e = 0;
    for (; q >> 32; q >>= 2) {
        e++;
    }
    const uint32_t low = (uint32_t)q | (q == 0);
    const int32_t octave = capsc_xp_highest_bit(low) >> 1;
    const uint32_t m = low << (30 - 2 * octave);
    *exponent = e += octave;
    const capsc_i16 *const knot = table + 25 * e + (m >> 27) - 8;
    return knot[0] + ((knot[1] - knot[0]) * (int32_t)(m >> 12 & 0x7FFF) >> 15);
}

/* Squashes capsules of `size` values into results of `bytes` each, 1 or 2. The items' table and
 * `table_shift` are a `capsc_gain`. A layer calls this with constants, so that the loops unroll. */
CAPSC_INLINE void capsc_cl_squash(const capsc_cl_items *items, int32_t size, int32_t table_shift,
                                  int32_t bytes) {
    const int16_t *const table = (const int16_t *)items->table;
    const capsc_i16 *s = (const capsc_i16 *)items->a, *const end = s + items->count * size;
    for (int8_t *output = items->output; s != end; s += size, output += size * bytes) {
        uint64_t q = size % 2 ? (uint32_t)(s[size - 1] * s[size - 1]) : 0;
        CAPSC_UNROLL
        for (int32_t d = 0; d + 1 < size; d += 2) {
            q += (uint32_t)capsc_xp_sdotsp2(capsc_xp_load(s + d), capsc_xp_load(s + d), 0);
        }
        int32_t shift;
        const int32_t gain = capsc_cl_gain(table, q, &shift);
        shift += table_shift;
        CAPSC_UNROLL
        for (int32_t d = 0; d < size; d++) {
            const int32_t y = (s[d] * gain + ((1 << shift) >> 1)) >> shift;
            capsc_store(output, d, bytes, bytes == 1 ? capsc_xp_clip8(y) : capsc_xp_clip16(y));
        }
    }
}

#endif
