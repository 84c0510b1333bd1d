/* The loops of pooling and copying. Each is C over the intrinsics, and also a hardware loop
 * with post-increment loads for a compiler that cannot make one itself.
 *
 * A hardware loop is aligned and uncompressed, has three instructions or more and no branch, and
 * runs at least once. */
#ifndef CAPSC_XPULP_LOOPS_H
#define CAPSC_XPULP_LOOPS_H

#include "capsc_xpulp.h"

// clang-format off
#define CAPSC_BEGIN ".balign 4\n.option push\n.option norvc\n"
#define CAPSC_END ".option pop\n"
#define CAPSC_LOOP(level, count, length) ".insn i 0x7b,4,x" #level "," #count ",2*(" #length ")\n"
#define CAPSC_LW_BY(to, from, step) ".insn r 0x0b,7,0x10," #to ",%[" #from "]," #step "\n"
#define CAPSC_SW(value, to) ".insn s 0x2b,2," #value ",4(%[" #to "])\n"
#define CAPSC_DOT(sum, a, b) ".insn r 0x57,1,0x5c,%[" #sum "]," #a "," #b "\n"
// clang-format on

/* The bytewise maximum of `best` and of `count` > 0 words that lie `step` bytes apart. */
CAPSC_INLINE int32_t capsc_xp_max_of(int32_t best, const int8_t *x, int32_t count, int32_t step) {
#ifdef CAPSC_XP_INSN
    // clang-format off
    __asm__ volatile(
        CAPSC_BEGIN CAPSC_LOOP(0, %[count], 3)
        CAPSC_LW_BY(t0, x, %[step]) "nop\n.insn r 0x57,1,0x18,%[best],%[best],t0\n" CAPSC_END
        : [best] "+&r"(best), [x] "+&r"(x) : [count] "r"(count), [step] "r"(step) : "t0", "memory");
    // clang-format on
#else
    for (int32_t n = 0; n < count; n++) {
        best = capsc_xp_max4(best, capsc_xp_load(x + n * step));
    }
#endif
    return best;
}

/* Adds each byte of `count` > 0 words, which lie `step` bytes apart, to the sum of its lane. */
CAPSC_INLINE void capsc_xp_add_lanes(int32_t sums[4], const int8_t *x, int32_t count,
                                     int32_t step) {
#ifdef CAPSC_XP_INSN
    // clang-format off
    __asm__ volatile(
        CAPSC_BEGIN CAPSC_LOOP(0, %[count], 5) CAPSC_LW_BY(t0, x, %[step])
        CAPSC_DOT(a, t0, %[lane0]) CAPSC_DOT(b, t0, %[lane1])
        CAPSC_DOT(c, t0, %[lane2]) CAPSC_DOT(d, t0, %[lane3]) CAPSC_END
        : [a] "+&r"(sums[0]), [b] "+&r"(sums[1]), [c] "+&r"(sums[2]), [d] "+&r"(sums[3]), [x] "+&r"(x)
        : [count] "r"(count), [step] "r"(step),
          [lane0] "r"(1), [lane1] "r"(1 << 8), [lane2] "r"(1 << 16), [lane3] "r"(1 << 24)
        : "t0", "memory");
    // clang-format on
#else
    for (int32_t n = 0; n < count; n++) {
        for (int32_t lane = 0; lane < 4; lane++) {
            sums[lane] = capsc_xp_sdotsp4(capsc_xp_load(x + n * step), 1 << 8 * lane, sums[lane]);
        }
    }
#endif
}

/* Writes `count` > 0 aligned words: those that lie `step` bytes apart at `from`, xor `flip`. */
CAPSC_INLINE void capsc_xp_copy(capsc_i32 *to, const int8_t *from, int32_t count, int32_t step,
                                int32_t flip) {
#ifdef CAPSC_XP_INSN
    // clang-format off
    __asm__ volatile(
        CAPSC_BEGIN CAPSC_LOOP(0, %[count], 3)
        CAPSC_LW_BY(t0, from, %[step]) "xor t0,t0,%[flip]\n" CAPSC_SW(t0, to) CAPSC_END
        : [to] "+&r"(to), [from] "+&r"(from)
        : [count] "r"(count), [step] "r"(step), [flip] "r"(flip) : "t0", "memory");
    // clang-format on
#else
    for (int32_t n = 0; n < count; n++) {
        to[n] = capsc_xp_load(from + n * step) ^ flip;
    }
#endif
}

#endif
