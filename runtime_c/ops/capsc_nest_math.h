/* The arithmetic of generated loop nests. The compiler has proved that no result overflows.
 *
 * A `power` is a base-2 logarithm with 16 fractional bits. */
#ifndef CAPSC_NEST_MATH_H
#define CAPSC_NEST_MATH_H

#include "capsc_base.h"

/* A stage has all the registers to itself, and its loops are unrolled as far as pays already. */
#if defined(__GNUC__)
#define CAPSC_NEST_STAGE static __attribute__((noinline)) void
#else
#define CAPSC_NEST_STAGE static void
#endif
#if defined(__clang__)
#define CAPSC_NEST_ROLLED _Pragma("nounroll")
#elif defined(__GNUC__) && __GNUC__ >= 8
#define CAPSC_NEST_ROLLED _Pragma("GCC unroll 1")
#else
#define CAPSC_NEST_ROLLED
#endif

/* A pinned pointer or counter stays in one register and moves as written. No load or store
 * crosses a fence, so that loads stay in a row, where each takes a cycle less. */
#if defined(__GNUC__)
#define CAPSC_NEST_PIN(pointer) __asm__ volatile("" : "+r"(pointer))
#define CAPSC_NEST_FENCE() __asm__ volatile("" : : : "memory")
#else
#define CAPSC_NEST_PIN(pointer) (void)0
#define CAPSC_NEST_FENCE() (void)0
#endif

/* To a signed integer of `bits` bits, which is a literal from 2 to 31. */
#if defined(__GNUC__) && defined(__ARM_FEATURE_SAT)
#define CAPSC_NEST_SATURATE(x, bits) ((int32_t)__builtin_arm_ssat(x, bits))
#else
#define CAPSC_NEST_SATURATE(x, bits) capsc_clamp(x, -(1 << (bits - 1)), (1 << (bits - 1)) - 1)
#endif

CAPSC_INLINE int32_t capsc_nest_min(int32_t a, int32_t b) {
    return a < b ? a : b;
}

CAPSC_INLINE int32_t capsc_nest_max(int32_t a, int32_t b) {
    return a > b ? a : b;
}

CAPSC_INLINE int32_t capsc_nest_clamp64(int64_t x, int32_t low, int32_t high) {
    return x < low ? low : x > high ? high : (int32_t)x;
}

#if defined(__ARM_ARCH_ISA_THUMB) && __ARM_ARCH_ISA_THUMB == 1
#define CAPSC_NEST_SHORT_MULTIPLY
/* a * b from four 16-bit products, where the core has no long multiply. */
int64_t capsc_nest_product(int32_t a, int32_t b);
#else
CAPSC_INLINE int64_t capsc_nest_product(int32_t a, int32_t b) {
    return (int64_t)a * b;
}
#endif

/* a * b / 2^32, rounded */
CAPSC_INLINE int32_t capsc_nest_high_product(int32_t a, int32_t b) {
#if defined(__GNUC__) && defined(__ARM_FEATURE_DSP)
    int32_t high;
    __asm__("smmulr %0, %1, %2" : "=r"(high) : "r"(a), "r"(b));
    return high;
#else
    const int64_t product = capsc_nest_product(a, b);
    return (int32_t)(product >> 32) + (int32_t)((uint32_t)product >> 31);
#endif
}

/* Two int16 values at an address that is a multiple of 4. */
CAPSC_INLINE int32_t capsc_nest_pair(const void *address) {
    return *(const capsc_i32 *)address;
}

/* 2^(30 - power), rounded down, for a power that is not negative. Its fraction takes a cubic. */
CAPSC_INLINE int32_t capsc_nest_decay(int32_t power) {
    const uint32_t f = (uint32_t)power & 0xFFFFu;
    const uint32_t fall = f * (45313u - (f * (15110u - (f * 2565u >> 16)) >> 16));
#if defined(__GNUC__) && defined(__ARM_FEATURE_SAT)
    const uint32_t octaves = __builtin_arm_usat(power >> 16, 5);
#else
    const uint32_t octaves = (uint32_t)capsc_clamp(power >> 16, 0, 31);
#endif
    return (int32_t)(((1u << 30) - (fall >> 2)) >> octaves);
}

/* The power of x, and -256 if x is not positive. */
int32_t capsc_nest_log2(int32_t x);
int32_t capsc_nest_log2_64(int64_t x);

/* x * 2^power to 15 significant bits, rounded, and within +-limit, which is at most 2^29. */
int32_t capsc_nest_scale(int32_t x, int32_t power, int32_t limit);
int32_t capsc_nest_scale_64(int64_t x, int32_t power, int32_t limit);

/* 256 times the straight lines between 257 entries, for x from 0 to 65535. */
CAPSC_INLINE int32_t capsc_nest_table(const capsc_i16 *entries, int32_t x) {
    const int32_t left = entries[x >> 8], right = entries[(x >> 8) + 1];
    return 256 * left + (right - left) * (x & 255);
}

#endif
