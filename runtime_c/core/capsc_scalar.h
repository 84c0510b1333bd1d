/* For loops that keep a tile of sums in registers, on a core with no SIMD.
 *
 * Sums and operands are uint32_t, so that they may wrap. Only a finished sum must fit an int32. */
#ifndef CAPSC_SCALAR_H
#define CAPSC_SCALAR_H

#include "capsc_base.h"

/* Has gcc or clang hold a variable in a register here, and forget where its value came from. It
 * makes no instruction. Left alone, they hoist loads, regroup sums and unroll loops until the tile
 * no longer fits the registers. The code is correct without it. */
#if defined(__GNUC__) && !defined(__CC_ARM) && !defined(__IAR_SYSTEMS_ICC__)
#define CAPSC_HAS_GNU_ASM
#define CAPSC_PIN(variable) __asm__ __volatile__("" : "+r"(variable))
#else
#define CAPSC_PIN(variable) (void)0
#endif

/* An unoptimised build would give each inlined call its own room on the stack. */
#if defined(__OPTIMIZE__)
#define CAPSC_TILE_INLINE CAPSC_INLINE
#else
#define CAPSC_TILE_INLINE static inline
#endif

/* The signed weight in `bits` bits of a word, from bit `at` up. */
CAPSC_TILE_INLINE uint32_t capsc_weight(uint32_t word, int at, int bits) {
    return (uint32_t)((int32_t)(word << (32 - at - bits)) >> (32 - bits));
}

/* Two MACs in one multiply. Take the inputs x = (x0 + 129) + 2^16 x1 and the weights
 * w = w1 + 2^16 w0. Then x * w = (x0 + 129) w1 + 2^16 ((x0 + 129) w0 + x1 w1), modulo 2^32.
 * As x0 + 129 is positive, the lower half borrows 1 from the upper exactly when w1 is negative.
 * The bias takes away those borrows, and each 129 w0. */
enum { CAPSC_PAIR_OFFSET = 129 };

CAPSC_TILE_INLINE uint32_t capsc_pair_product(uint32_t x, uint32_t w) {
    return (uint32_t)((int32_t)(x * w) >> 16);
}

/* The w above. w1 starts at bit `at` and w0 at `at` + 16, each stored plus half of its range. */
CAPSC_TILE_INLINE uint32_t capsc_weight_pair(uint32_t word, int at, int bits) {
    return (word >> at & 0x10001u * ((1u << bits) - 1)) - (0x10001u << (bits - 1));
}

/* The x above, from the int8 values in bytes 0 and 2 of a word whose sign bits are flipped. */
CAPSC_TILE_INLINE uint32_t capsc_input_pair(uint32_t flipped) {
    return (flipped & 0x00FF00FFu) + (CAPSC_PAIR_OFFSET - 128) - (128u << 16);
}

/* capsc_requantize_sum, with the fields of a capsc_requantization as constants. */
CAPSC_TILE_INLINE int32_t capsc_finish(uint32_t sum, uint32_t multiplier, int shift,
                                       int32_t zero_point, int32_t low, int32_t high) {
    const int32_t scaled = capsc_high_product((int32_t)(sum << shift), (int32_t)multiplier);
    return capsc_clamp(scaled + zero_point, low, high);
}

/* capsc_clamp(x >> 1, low, high), in the fewest bytes, since a tile repeats it for each sum. Left
 * to themselves, gcc misses Arm's SSAT, and clang at -O3 copies the code that follows each bound.
 */
CAPSC_TILE_INLINE int32_t capsc_halve_and_clamp(int32_t x, int32_t low, int32_t high) {
#if defined(CAPSC_HAS_GNU_ASM) && defined(__ARM_FEATURE_SAT)
    if (low == INT8_MIN && high == INT8_MAX) {
        __asm__("ssat %0, #8, %1, asr #1" : "=r"(x) : "r"(x));
        return x;
    }
    return capsc_clamp(x >> 1, low, high);
#elif defined(CAPSC_HAS_GNU_ASM) && defined(__riscv) && !defined(__riscv_zbb)
    x >>= 1;
    __asm__("bge %0, %1, 1f\n mv %0, %1\n1: bge %2, %0, 2f\n mv %0, %2\n2:"
            : "+&r"(x)
            : "r"(low), "r"(high));
    return x;
#else
    return capsc_clamp(x >> 1, low, high);
#endif
}

/* capsc_finish, given twice the multiplier. The bit that rounds then lies in the product's upper
 * word, so the lower is not needed, and one add serves for the rounding and the zero point. */
CAPSC_TILE_INLINE int32_t capsc_finish_doubled(uint32_t sum, uint32_t doubled, int shift,
                                               int32_t zero_point, int32_t low, int32_t high) {
    int32_t halves = (int32_t)(capsc_product((int32_t)(sum << shift), (int32_t)doubled) >> 32);
    CAPSC_PIN(halves);
    return capsc_halve_and_clamp(halves + 2 * zero_point + 1, low, high);
}

#endif
