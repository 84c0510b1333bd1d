/* Squash: a capsule times a gain that depends on q, the sum of its squares. */
#ifndef CAPSC_SQUASH_H
#define CAPSC_SQUASH_H

#include "capsc_base.h"

/* With q = m * 4^e and 1 <= m < 4, row e of the table holds gain(q) * 2^(e + shift) at
 * m = 1, 1.125, ..., 4. */
typedef struct {
    const int16_t *table; /* [powers of 4][25] */
    int32_t shift;        /* fractional bits in the entries of row 0 */
} capsc_gain;

enum { CAPSC_GAIN_SEGMENTS = 24 };

/* Returns the gain at q, times 2^*shift. */
CAPSC_INLINE int32_t capsc_inline_gain(const capsc_gain *gain, uint64_t q, int32_t *shift) {
    int32_t e = 15;
    for (; q >> 32; q >>= 2) {
        e++;
    }
    uint32_t m = q ? (uint32_t)q : 1;
    for (int32_t bits = 16; bits > 1; bits >>= 1) {
        if (m >> (32 - bits) == 0) {
            m <<= bits;
            e -= bits / 2;
        }
    }
    const int16_t *const knot = gain->table + e * (CAPSC_GAIN_SEGMENTS + 1) + (m >> 27) - 8;
    *shift = e + gain->shift;
    return knot[0] + (((knot[1] - knot[0]) * (int32_t)(m >> 12 & 0x7FFF)) >> 15);
}

/* The same, as a call. */
int32_t capsc_gain_at(const capsc_gain *gain, uint64_t q, int32_t *shift);

/* Clamps to an int8 or an int16, with one test for a value that fits. */
CAPSC_INLINE int32_t capsc_squash_saturate(int32_t value, int32_t bits) {
    const int32_t high = (1 << (bits - 1)) - 1;
    const int32_t narrow = bits == 8 ? (int8_t)value : (int16_t)value;
    return narrow == value ? value : (value >> 31) ^ high;
}

typedef struct capsc_squash capsc_squash;

/* Squashes `count` > 0 capsules. The output may start at or below the input. */
typedef void capsc_squash_fn(const void *input, void *output, int32_t count, const int16_t *table,
                             const capsc_squash *layer);

struct capsc_squash {
    capsc_buffer input;  /* int16, with zero point 0 */
    capsc_buffer output; /* int8 or int16, with zero point 0 */
    capsc_squash_fn *squash;
    capsc_gain gain;
    int32_t count;        /* capsules in a row */
    int32_t size;         /* values in a capsule */
    int32_t output_bytes; /* in one result: 1 or 2 */
};

capsc_squash_fn capsc_squash_capsules;

void capsc_squash_row(const capsc_squash *layer, int8_t *arena, int32_t y);

#endif
