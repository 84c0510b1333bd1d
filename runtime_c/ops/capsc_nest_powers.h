/* Logarithms and exponentials for generated loop nests, with no tables and no 64-bit multiplies.
 *
 * A `power` is a base-2 logarithm with 16 fractional bits. */
#ifndef CAPSC_NEST_POWERS_H
#define CAPSC_NEST_POWERS_H

#include "capsc_nest_math.h"

#define CAPSC_NEST_LOG_OF_ZERO (-256 * 65536)

/* Of a uint32_t that is not 0. */
#ifndef CAPSC_NEST_LEADING_ZEROS
#if defined(__GNUC__) && (defined(__ARM_FEATURE_CLZ) || defined(__riscv_zbb))
#define CAPSC_NEST_LEADING_ZEROS __builtin_clz
#else
#define CAPSC_NEST_LEADING_ZEROS capsc_nest_leading_zeros
#endif
#endif

CAPSC_INLINE int32_t capsc_nest_leading_zeros(uint32_t x) {
    int32_t count = 0;
    for (int32_t half = 16; half; half >>= 1) {
        if (x >> (32 - half) == 0) {
            x <<= half;
            count += half;
        }
    }
    return count;
}

/* 2^(30 - drop - power), rounded down, for a power that is not negative, by a cubic. */
CAPSC_INLINE int32_t capsc_nest_decay(int32_t power, int32_t drop) {
    const uint32_t f = (uint32_t)power & 0xFFFFu;
    const uint32_t fall = f * (45313u - (f * (15105u - (f * 2560u >> 16)) >> 16));
    return (int32_t)(((1u << (30 - drop)) - (fall >> (2 + drop))) >>
                     CAPSC_NEST_SHIFT_COUNT(power >> 16));
}

/* A positive integer as top * 2^(octave - 31), where bit 31 of `top` is set. */
typedef struct {
    uint32_t top;
    int32_t octave;
} capsc_nest_normalized;

CAPSC_INLINE capsc_nest_normalized capsc_nest_normalize(uint32_t x) {
    const int32_t zeros = CAPSC_NEST_LEADING_ZEROS(x);
    return (capsc_nest_normalized){x << zeros, 31 - zeros};
}

CAPSC_INLINE capsc_nest_normalized capsc_nest_normalize_64(uint64_t x) {
    const uint32_t high = (uint32_t)(x >> 32), low = (uint32_t)x;
    if (high == 0) {
        return capsc_nest_normalize(low);
    }
    const int32_t zeros = CAPSC_NEST_LEADING_ZEROS(high);
    return (capsc_nest_normalized){high << zeros | low >> (32 - zeros), 63 - zeros};
}

/* log2(1 + f) is f + f * (1 - f) * a quadratic in f. */
CAPSC_INLINE int32_t capsc_nest_logarithm(capsc_nest_normalized x) {
    const uint32_t f = x.top >> 15 & 0xFFFFu;
    const uint32_t quadratic = 28752u - (f * (15667u - (f * 5383u >> 16)) >> 16);
    return x.octave * 65536 + (int32_t)(f + ((f * (65536u - f) >> 16) * quadratic >> 16));
}

CAPSC_INLINE int32_t capsc_nest_scaled(capsc_nest_normalized x, int32_t power, int32_t limit) {
    const int32_t shift = 30 - x.octave + (-power >> 16);
    if ((uint32_t)shift > 31) {
        return shift < 0 ? limit : 0;
    }
    const uint32_t gain = (uint32_t)capsc_nest_decay(-power & 0xFFFF, 0) >> 14;
    return capsc_nest_min((int32_t)((((x.top >> 17) * gain << 1 >> shift) + 1) >> 1), limit);
}

/* The power of x. */
CAPSC_NEST_ROUTINE int32_t capsc_nest_log2(int32_t x) {
    return x > 0 ? capsc_nest_logarithm(capsc_nest_normalize((uint32_t)x)) : CAPSC_NEST_LOG_OF_ZERO;
}

CAPSC_NEST_ROUTINE int32_t capsc_nest_log2_64(int64_t x) {
    return x > 0 ? capsc_nest_logarithm(capsc_nest_normalize_64((uint64_t)x))
                 : CAPSC_NEST_LOG_OF_ZERO;
}

/* x * 2^power to 15 significant bits, rounded, and within +-limit, which is at most 2^29. */
CAPSC_NEST_ROUTINE int32_t capsc_nest_scale(int32_t x, int32_t power, int32_t limit) {
    if (x > 0) {
        return capsc_nest_scaled(capsc_nest_normalize((uint32_t)x), power, limit);
    }
    return x ? -capsc_nest_scaled(capsc_nest_normalize((uint32_t)-x), power, limit) : 0;
}

CAPSC_NEST_ROUTINE int32_t capsc_nest_scale_64(int64_t x, int32_t power, int32_t limit) {
    if (x > 0) {
        return capsc_nest_scaled(capsc_nest_normalize_64((uint64_t)x), power, limit);
    }
    return x ? -capsc_nest_scaled(capsc_nest_normalize_64((uint64_t)-x), power, limit) : 0;
}

#endif
