/* What generated loop nests use of the Arm DSP extension. Each pair is two int16 values. */
#ifndef CAPSC_NEST_DSP_H
#define CAPSC_NEST_DSP_H

#include "capsc_nest_powers.h"

#ifndef __ARM_FEATURE_SIMD32
#error "This needs the DSP extension. Pass the -mcpu of the target that the model is compiled for."
#endif
#include <arm_acle.h>

/* As capsc_nest_pair, but never half of an LDRD: n loads in a row take n + 1 cycles, not 1.5 n. */
CAPSC_INLINE int32_t capsc_nest_pair_in_row(const void *address) {
    return *(const volatile capsc_i32 *)address;
}

/* SMLAD: sum + the dot product of two pairs */
CAPSC_INLINE int32_t capsc_nest_dot2(int32_t a, int32_t b, int32_t sum) {
    return __smlad(a, b, sum);
}

/* SMLABB and SMLATB: sum + one half of a pair times an int16 */
CAPSC_INLINE int32_t capsc_nest_mac_low(int32_t pair, int32_t b, int32_t sum) {
    return __smlabb(pair, b, sum);
}

CAPSC_INLINE int32_t capsc_nest_mac_high(int32_t pair, int32_t b, int32_t sum) {
    return __smlatb(pair, b, sum);
}

/* SMLALD: the same, in 64 bits */
CAPSC_INLINE int64_t capsc_nest_dot2_64(int32_t a, int32_t b, int64_t sum) {
    return __smlald(a, b, sum);
}

#endif
