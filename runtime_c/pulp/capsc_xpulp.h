/* The XpulpV2 instructions that the cluster's kernels use, in three forms:
 *
 *   CAPSC_XP_BUILTINS  the vendor's gcc, which makes hardware loops and post-increment loads itself
 *   CAPSC_XP_INSN      any other RISC-V compiler, through the assembler's .insn
 *   neither            portable C
 *
 * Loads need no alignment: RI5CY takes one more cycle for a word that straddles two. */
#ifndef CAPSC_XPULP_H
#define CAPSC_XPULP_H

#include "capsc_base.h"

/* Inlined without optimisation, a kernel's frame would outgrow a core's stack. */
#ifndef __OPTIMIZE__
#undef CAPSC_INLINE
#define CAPSC_INLINE static inline __attribute__((unused))
#endif

#if defined(__riscv) && (defined(__pulp__) || defined(__GAP__) || __GNUC__ == 7)
#define CAPSC_XP_BUILTINS
#include "pmsis.h"
typedef signed char capsc_v4 __attribute__((vector_size(4)));
typedef short capsc_v2 __attribute__((vector_size(4)));
#define CAPSC_XP(builtin, code, a, b, portable) return (int32_t)(builtin)
#define CAPSC_XP_SUM(builtin, code, a, b, sum, portable) return builtin
#elif defined(__riscv)
#define CAPSC_XP_INSN
#define CAPSC_XP(builtin, code, a, b, portable)                                                    \
    int32_t result;                                                                                \
    __asm__(".insn r " code : "=r"(result) : "r"(a), "rJ"(b));                                     \
    return result
#define CAPSC_XP_SUM(builtin, code, a, b, sum, portable)                                           \
    __asm__(".insn r " code ",%0,%1,%2" : "+r"(sum) : "r"(a), "r"(b));                             \
    return sum
#else
#define CAPSC_XP(builtin, code, a, b, portable) return portable
#define CAPSC_XP_SUM(builtin, code, a, b, sum, portable) return portable
#endif

#if defined(__clang__) || __GNUC__ >= 8
#define CAPSC_UNROLL _Pragma("GCC unroll 16")
#else
#define CAPSC_UNROLL
#endif

CAPSC_INLINE int32_t capsc_xp_load(const void *address) {
#ifdef __riscv
    return *(const capsc_i32 *)address;
#else
    int32_t word;
    __builtin_memcpy(&word, address, sizeof word);
    return word;
#endif
}

CAPSC_INLINE int32_t capsc_xp_byte(int32_t word, int32_t lane) {
    return (int8_t)(word >> 8 * lane);
}

CAPSC_INLINE int32_t capsc_xp_plain_dot4(int32_t a, int32_t b) {
    int32_t sum = 0;
    for (int32_t lane = 0; lane < 4; lane++) {
        sum += capsc_xp_byte(a, lane) * capsc_xp_byte(b, lane);
    }
    return sum;
}

CAPSC_INLINE int32_t capsc_xp_plain_max4(int32_t a, int32_t b) {
    uint32_t result = 0;
    for (int32_t lane = 0; lane < 4; lane++) {
        const int32_t larger = capsc_xp_byte(a, lane) > capsc_xp_byte(b, lane) ? a : b;
        result |= (uint32_t)larger & 0xFFu << 8 * lane;
    }
    return (int32_t)result;
}

/* pv.dotsp.b */
CAPSC_INLINE int32_t capsc_xp_dotsp4(int32_t a, int32_t b) {
    CAPSC_XP(__builtin_pulp_dotsp4((capsc_v4)a, (capsc_v4)b), "0x57,1,0x4c,%0,%1,%z2", a, b,
             capsc_xp_plain_dot4(a, b));
}

/* pv.sdotsp.b */
CAPSC_INLINE int32_t capsc_xp_sdotsp4(int32_t a, int32_t b, int32_t sum) {
    CAPSC_XP_SUM(__builtin_pulp_sdotsp4((capsc_v4)a, (capsc_v4)b, sum), "0x57,1,0x5c", a, b, sum,
                 (int32_t)((int64_t)sum + capsc_xp_plain_dot4(a, b)));
}

/* pv.sdotsp.h, which wraps at 32 bits */
CAPSC_INLINE int32_t capsc_xp_sdotsp2(int32_t a, int32_t b, int32_t sum) {
    CAPSC_XP_SUM(__builtin_pulp_sdotsp2((capsc_v2)a, (capsc_v2)b, sum), "0x57,0,0x5c", a, b, sum,
                 (int32_t)((int64_t)sum + (int16_t)a * (int16_t)b + (a >> 16) * (b >> 16)));
}

/* pv.max.b */
CAPSC_INLINE int32_t capsc_xp_max4(int32_t a, int32_t b) {
    CAPSC_XP(__builtin_pulp_max4((capsc_v4)a, (capsc_v4)b), "0x57,1,0x18,%0,%1,%z2", a, b,
             capsc_xp_plain_max4(a, b));
}

/* pv.pack.h */
CAPSC_INLINE int32_t capsc_xp_pack2(int32_t low, int32_t high) {
    CAPSC_XP(__builtin_pulp_pack2((short)low, (short)high), "0x57,0,0x68,%0,%z2,%1", low, high,
             (int32_t)((uint32_t)high << 16 | (uint16_t)low));
}

/* p.min */
CAPSC_INLINE int32_t capsc_xp_min(int32_t a, int32_t b) {
    CAPSC_XP(__builtin_pulp_minsi(a, b), "0x33,4,0x02,%0,%1,%z2", a, b, a < b ? a : b);
}

/* p.max */
CAPSC_INLINE int32_t capsc_xp_max(int32_t a, int32_t b) {
    CAPSC_XP(__builtin_pulp_maxsi(a, b), "0x33,6,0x02,%0,%1,%z2", a, b, a > b ? a : b);
}

/* p.clip, to int8 */
CAPSC_INLINE int32_t capsc_xp_clip8(int32_t x) {
    CAPSC_XP(__builtin_pulp_clip(x, -128, 127), "0x33,1,0x0a,%0,%1,x8", x, 0,
             capsc_clamp(x, INT8_MIN, INT8_MAX));
}

/* p.clip, to int16 */
CAPSC_INLINE int32_t capsc_xp_clip16(int32_t x) {
    CAPSC_XP(__builtin_pulp_clip(x, -32768, 32767), "0x33,1,0x0a,%0,%1,x16", x, 0,
             capsc_clamp(x, INT16_MIN, INT16_MAX));
}

/* p.fl1: the position of the highest set bit of x, which is not 0 */
CAPSC_INLINE int32_t capsc_xp_highest_bit(uint32_t x) {
    CAPSC_XP(__builtin_pulp_fl1((int32_t)x), "0x33,1,0x08,%0,%1,x0", x, 0, 31 - __builtin_clz(x));
}

/* p.addN: (a + b) >> 1 */
CAPSC_INLINE int32_t capsc_xp_halve_sum(int32_t a, int32_t b) {
    CAPSC_XP((a + b) >> 1, "0x5b,2,1,%0,%1,%z2", a, b, (a + b) >> 1);
}

/* p.addRN: x / 2^8, rounded */
CAPSC_INLINE int32_t capsc_xp_round8(int32_t x) {
    CAPSC_XP((x + 128) >> 8, "0x5b,6,8,%0,%1,x0", x, 0, (x + 128) >> 8);
}

/* p.addRN: x / 2^12, rounded */
CAPSC_INLINE int32_t capsc_xp_round12(int32_t x) {
    CAPSC_XP((x + 2048) >> 12, "0x5b,6,12,%0,%1,x0", x, 0, (x + 2048) >> 12);
}

/* `capsc_requantize_sum`, with no branch. */
CAPSC_INLINE int32_t capsc_xp_requantize(int32_t sum, int32_t multiplier,
                                         const capsc_requantization *r) {
    const int64_t product = (int64_t)(int32_t)((uint32_t)sum << r->shift) * multiplier;
    const int32_t rounded = (int32_t)(product >> 32) + (int32_t)((uint32_t)product >> 31);
    return capsc_xp_min(capsc_xp_max(rounded + r->zero_point, r->low), r->high);
}

#endif
