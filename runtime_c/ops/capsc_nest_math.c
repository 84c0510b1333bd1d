#include "capsc_nest_math.h"

enum { OCTAVE = 65536, LOG_OF_ZERO = -256 * OCTAVE };

/* Of x, which is not 0. */
CAPSC_INLINE int32_t leading_zeros(uint32_t x) {
#if defined(__GNUC__) && (defined(__ARM_FEATURE_CLZ) || defined(__riscv_zbb))
    return __builtin_clz(x);
#else
    int32_t count = 0;
    for (int32_t half = 16; half; half >>= 1) {
        if (x >> (32 - half) == 0) {
            x <<= half;
            count += half;
        }
    }
    return count;
#endif
}

/* A positive integer as top * 2^(octave - 31), where bit 31 of `top` is set. */
typedef struct {
    uint32_t top;
    int32_t octave;
} normalized;

CAPSC_INLINE normalized normalize(uint32_t x) {
    const int32_t zeros = leading_zeros(x);
    return (normalized){x << zeros, 31 - zeros};
}

CAPSC_INLINE normalized normalize_64(uint64_t x) {
    const uint32_t high = (uint32_t)(x >> 32), low = (uint32_t)x;
    if (high == 0) {
        return normalize(low);
    }
    const int32_t zeros = leading_zeros(high);
    return (normalized){high << zeros | low >> (32 - zeros), 63 - zeros};
}

/* log2(1 + f) is f + f * (1 - f) * a quadratic in f. */
CAPSC_INLINE int32_t logarithm(normalized x) {
    const uint32_t f = x.top >> 15 & 0xFFFFu;
    const uint32_t quadratic = 28752u - (f * (15667u - (f * 5383u >> 16)) >> 16);
    return x.octave * OCTAVE + (int32_t)(f + ((f * (65536u - f) >> 16) * quadratic >> 16));
}

CAPSC_INLINE int32_t scaled(normalized x, int32_t power, int32_t limit) {
    const int32_t shift = 30 - x.octave + (-power >> 16);
    if ((uint32_t)shift > 31) {
        return shift < 0 ? limit : 0;
    }
    const uint32_t gain = (uint32_t)capsc_nest_decay(-power & 0xFFFF) >> 14;
    return capsc_nest_min((int32_t)((((x.top >> 17) * gain << 1 >> shift) + 1) >> 1), limit);
}

int32_t capsc_nest_log2(int32_t x) {
    return x > 0 ? logarithm(normalize((uint32_t)x)) : LOG_OF_ZERO;
}

int32_t capsc_nest_log2_64(int64_t x) {
    return x > 0 ? logarithm(normalize_64((uint64_t)x)) : LOG_OF_ZERO;
}

int32_t capsc_nest_scale(int32_t x, int32_t power, int32_t limit) {
    if (x > 0) {
        return scaled(normalize((uint32_t)x), power, limit);
    }
    return x ? -scaled(normalize((uint32_t)-x), power, limit) : 0;
}

int32_t capsc_nest_scale_64(int64_t x, int32_t power, int32_t limit) {
    if (x > 0) {
        return scaled(normalize_64((uint64_t)x), power, limit);
    }
    return x ? -scaled(normalize_64((uint64_t)-x), power, limit) : 0;
}

#ifdef CAPSC_NEST_SHORT_MULTIPLY
int64_t capsc_nest_product(int32_t a, int32_t b) {
    const int32_t a_low = a & 0xFFFF, a_high = a >> 16, b_low = b & 0xFFFF, b_high = b >> 16;
    const uint32_t lows = (uint32_t)a_low * (uint32_t)b_low;
    const int32_t first = a_high * b_low + (int32_t)(lows >> 16);
    const int32_t second = a_low * b_high + (first & 0xFFFF);
    const int32_t high = a_high * b_high + (first >> 16) + (second >> 16);
    return (int64_t)((uint64_t)(uint32_t)high << 32 | (uint32_t)a * (uint32_t)b);
}
#endif
