/* What every kernel shares: buffers in the arena, and the requantization of results.
 *
 * Every kernel takes the same arguments:
 *   layer  its constant descriptor, which the compiler fills in and checks
 *   arena  the start of the arena, aligned to 8 bytes
 *   y      the output row to compute, from 0 to the output's height - 1; 0 for a whole tensor
 * Sizes and counts are at least 1 unless a field says otherwise. A zero point lies within the range
 * of its tensor's type. */
#ifndef CAPSC_BASE_H
#define CAPSC_BASE_H

#include <stddef.h>
#include <stdint.h>

/* The arena holds values of one width now and of another later. */
#if defined(__GNUC__)
#define CAPSC_MAY_ALIAS __attribute__((may_alias))
#define CAPSC_ALIGNED __attribute__((aligned(8)))
#define CAPSC_INLINE static inline __attribute__((always_inline, unused))
#else
#define CAPSC_MAY_ALIAS
#define CAPSC_ALIGNED _Alignas(8)
#define CAPSC_INLINE static inline
#endif

typedef int16_t CAPSC_MAY_ALIAS capsc_i16;
typedef int32_t CAPSC_MAY_ALIAS capsc_i32;
typedef int64_t CAPSC_MAY_ALIAS capsc_i64;

/* A tensor in the arena. Row y lies in slot y % rows_held, so a few rows make a line buffer. */
typedef struct {
    int32_t offset;    /* bytes from the start of the arena */
    int32_t row_bytes; /* bytes in a row, laid out as [width][channels] */
    int32_t rows_held; /* from 1 to the tensor's height */
} capsc_buffer;

CAPSC_INLINE int8_t *capsc_row(const capsc_buffer *buffer, int8_t *arena, int32_t y) {
    return arena + buffer->offset +
           (int32_t)((uint32_t)y % (uint32_t)buffer->rows_held) * buffer->row_bytes;
}

/* The values of an output row that a `_part` kernel computes, so that cores can share a row. */
typedef struct {
    int32_t first, end; /* values first to end - 1, where 0 <= first <= end */
} capsc_range;

/* The end of the part's values in run number `run`, where a row is runs of `extent` values. */
CAPSC_INLINE int32_t capsc_run_end(capsc_range part, int32_t run, int32_t extent) {
    return part.end < (run + 1) * extent ? part.end : (run + 1) * extent;
}

/* Long products. Armv6-M has no instruction for one, and the compiler's library would multiply all
 * 64 bits of both sides. So kernels write these names, and never `*`, for a product of 64 bits:
 *   capsc_product(a, b)           int32 by int32
 *   capsc_unsigned_product(a, b)  uint32 by uint32
 *   capsc_product_64(a, b)        int64 by int64, for a product that fits
 *   capsc_high_product(a, b)      int32 by int32, over 2^32 and rounded, with ties upwards */
#if defined(__ARM_ARCH_ISA_THUMB) && __ARM_ARCH_ISA_THUMB == 1
/* The upper word of a * b, from four 16-bit products. */
CAPSC_INLINE int32_t capsc_upper_word(int32_t a, int32_t b, int is_rounded) {
    const int32_t a_low = a & 0xFFFF, a_high = a >> 16, b_low = b & 0xFFFF, b_high = b >> 16;
    const int32_t first = a_high * b_low + (int32_t)((uint32_t)a_low * (uint32_t)b_low >> 16);
    const int32_t second = a_low * b_high + (first & 0xFFFF);
    const int32_t upper = a_high * b_high + (first >> 16);
    return upper + (is_rounded ? ((second >> 15) + 1) >> 1 : second >> 16);
}

CAPSC_INLINE int32_t capsc_high_product(int32_t a, int32_t b) {
    return capsc_upper_word(a, b, 1);
}

CAPSC_INLINE int64_t capsc_product(int32_t a, int32_t b) {
    const uint64_t upper = (uint32_t)capsc_upper_word(a, b, 0);
    return (int64_t)(upper << 32 | (uint32_t)a * (uint32_t)b);
}

CAPSC_INLINE uint64_t capsc_unsigned_product(uint32_t a, uint32_t b) {
    const uint32_t first = (a >> 16) * (b & 0xFFFF) + ((a & 0xFFFF) * (b & 0xFFFF) >> 16);
    const uint32_t second = (a & 0xFFFF) * (b >> 16) + (first & 0xFFFF);
    const uint64_t upper = (a >> 16) * (b >> 16) + (first >> 16) + (second >> 16);
    return upper << 32 | a * b;
}

CAPSC_INLINE int64_t capsc_product_64(int64_t a, int64_t b) {
    const uint64_t crossed = (uint32_t)a * (uint32_t)(b >> 32) + (uint32_t)(a >> 32) * (uint32_t)b;
    return (int64_t)(capsc_unsigned_product((uint32_t)a, (uint32_t)b) + (crossed << 32));
}
#else
CAPSC_INLINE int64_t capsc_product(int32_t a, int32_t b) {
    return (int64_t)a * b;
}

CAPSC_INLINE int32_t capsc_high_product(int32_t a, int32_t b) {
    return (int32_t)((capsc_product(a, b) + 0x80000000LL) >> 32);
}

CAPSC_INLINE uint64_t capsc_unsigned_product(uint32_t a, uint32_t b) {
    return (uint64_t)a * b;
}

CAPSC_INLINE int64_t capsc_product_64(int64_t a, int64_t b) {
    return a * b;
}
#endif

/* How a sum becomes a result: clamp(round(sum * 2^shift * multiplier / 2^32) + zero_point).
 * The multiplier is an int32 from 0 to 2^31 - 1, and ties round upwards.
 * The compiler has proved that sum * 2^shift fits 32 bits. */
typedef struct {
    int16_t zero_point; /* of the output */
    int16_t low, high;  /* the clamp, inclusive, within the range of the output's type */
    uint8_t shift;      /* a left shift, from 0 to 31 */
    uint8_t bytes;      /* in one result: 1 for int8, 2 for int16 */
} capsc_requantization;

CAPSC_INLINE int32_t capsc_clamp(int32_t x, int32_t low, int32_t high) {
    return x < low ? low : x > high ? high : x;
}

CAPSC_INLINE int32_t capsc_requantize_sum(int32_t sum, int32_t multiplier,
                                          const capsc_requantization *r) {
    const int32_t scaled = capsc_high_product((int32_t)((uint32_t)sum << r->shift), multiplier);
    return capsc_clamp(scaled + r->zero_point, r->low, r->high);
}

/* The same, for a sum that may not fit 32 bits once shifted. */
CAPSC_INLINE int32_t capsc_requantize_saturating(int32_t sum, int32_t multiplier,
                                                 const capsc_requantization *r) {
    const int32_t limit = INT32_MAX >> r->shift;
    return capsc_requantize_sum(capsc_clamp(sum, -limit, limit), multiplier, r);
}

/* The lower of the two signed 4-bit weights in a byte. The upper is byte >> 4. */
CAPSC_INLINE int32_t capsc_low_nibble(int32_t byte) {
    return (int32_t)((uint32_t)byte << 28) >> 28;
}

/* Element `index` of an array of int8 or int16. */
CAPSC_INLINE int32_t capsc_load(const void *array, int32_t index, int32_t bytes) {
    return bytes == 1 ? ((const int8_t *)array)[index] : ((const capsc_i16 *)array)[index];
}

/* Copies by words where it can. The two runs must not overlap. */
CAPSC_INLINE void capsc_move(int8_t *to, const int8_t *from, int32_t bytes) {
    if ((((uintptr_t)to | (uintptr_t)from | (uintptr_t)bytes) & 3) == 0) {
        for (int32_t n = 0; n < bytes / 4; n++) {
            ((capsc_i32 *)to)[n] = ((const capsc_i32 *)from)[n];
        }
    } else {
        for (int32_t n = 0; n < bytes; n++) {
            to[n] = from[n];
        }
    }
}

CAPSC_INLINE void capsc_store(void *array, int32_t index, int32_t bytes, int32_t value) {
    if (bytes == 1) {
        ((int8_t *)array)[index] = (int8_t)value;
    } else {
        ((capsc_i16 *)array)[index] = (int16_t)value;
    }
}

#endif
