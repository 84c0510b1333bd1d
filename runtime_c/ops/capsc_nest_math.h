/* The arithmetic of generated loop nests. The compiler has proved that no result overflows.
 *
 * A target with better instructions defines the macros that are under #ifndef first. */
#ifndef CAPSC_NEST_MATH_H
#define CAPSC_NEST_MATH_H

#include "capsc_base.h"

/* A routine has all the registers to itself, and its loops are unrolled as far as pays already. */
#if defined(__GNUC__)
#define CAPSC_NEST_ROUTINE static __attribute__((noinline, unused))
#else
#define CAPSC_NEST_ROUTINE static
#endif
#if defined(__clang__)
#define CAPSC_NEST_ROLLED _Pragma("nounroll")
#elif defined(__GNUC__) && __GNUC__ >= 8
#define CAPSC_NEST_ROLLED _Pragma("GCC unroll 1")
#else
#define CAPSC_NEST_ROLLED
#endif

/* A pinned variable stays in one register and changes as written. No load or store
 * crosses a fence, so that loads stay in a row, where each takes a cycle less. */
#if defined(__GNUC__)
#define CAPSC_NEST_PIN(pointer) __asm__ volatile("" : "+r"(pointer))
#define CAPSC_NEST_FENCE() __asm__ volatile("" : : : "memory")
#else
#define CAPSC_NEST_PIN(pointer) (void)0
#define CAPSC_NEST_FENCE() (void)0
#endif

#ifndef CAPSC_NEST_MIN
#define CAPSC_NEST_MIN(a, b) ((a) < (b) ? (a) : (b))
#define CAPSC_NEST_MAX(a, b) ((a) > (b) ? (a) : (b))
#endif

/* To a signed integer of `bits` bits, which is a literal from 2 to 31; and to 0 ... 31. */
#ifndef CAPSC_NEST_SATURATE
#if defined(__GNUC__) && defined(__ARM_FEATURE_SAT)
#define CAPSC_NEST_SATURATE(x, bits) ((int32_t)__builtin_arm_ssat(x, bits))
#define CAPSC_NEST_SHIFT_COUNT(x) __builtin_arm_usat(x, 5)
#else
#define CAPSC_NEST_SATURATE(x, bits) capsc_clamp(x, -(1 << (bits - 1)), (1 << (bits - 1)) - 1)
#define CAPSC_NEST_SHIFT_COUNT(x) capsc_clamp(x, 0, 31)
#endif
#endif

CAPSC_INLINE int32_t capsc_nest_min(int32_t a, int32_t b) {
    return CAPSC_NEST_MIN(a, b);
}

CAPSC_INLINE int32_t capsc_nest_max(int32_t a, int32_t b) {
    return CAPSC_NEST_MAX(a, b);
}

CAPSC_INLINE int32_t capsc_nest_clamp64(int64_t x, int32_t low, int32_t high) {
    const int32_t upper = (int32_t)(x >> 32), lower = (int32_t)(uint32_t)x;
    return capsc_clamp(upper == lower >> 31 ? lower : INT32_MAX ^ (upper >> 31), low, high);
}

#if defined(__ARM_ARCH_ISA_THUMB) && __ARM_ARCH_ISA_THUMB == 1
/* With no long multiply, a product is too much code to repeat. */
CAPSC_NEST_ROUTINE int64_t capsc_nest_product(int32_t a, int32_t b) {
    return capsc_product(a, b);
}
#else
CAPSC_INLINE int64_t capsc_nest_product(int32_t a, int32_t b) {
#if defined(__GNUC__) && defined(__ARM_FEATURE_DSP)
    if (__builtin_constant_p(b)) { /* GCC would make it a UMULL, a shift and an MLA, not an SMULL */
        __asm__("" : "+r"(b));
    }
#endif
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

/* 256 times the straight lines between 257 entries, for x from 0 to 65535. */
CAPSC_INLINE int32_t capsc_nest_table(const capsc_i16 *entries, int32_t x) {
    const int32_t left = entries[x >> 8], right = entries[(x >> 8) + 1];
    return 256 * left + (right - left) * (x & 255);
}

#endif
