/* What generated loop nests use on a cluster. The cores take the passes of each stage in turn. */
#ifndef CAPSC_CL_NEST_H
#define CAPSC_CL_NEST_H

#include "capsc_cluster.h"

#define CAPSC_NEST_MIN capsc_xp_min
#define CAPSC_NEST_MAX capsc_xp_max
#define CAPSC_NEST_LEADING_ZEROS(x) (31 - capsc_xp_highest_bit(x))

/* p.clip and p.clipu */
#if defined(CAPSC_XP_BUILTINS)
#define CAPSC_NEST_SATURATE(x, bits)                                                               \
    __builtin_pulp_clip(x, -(1 << (bits - 1)), (1 << (bits - 1)) - 1)
#define CAPSC_NEST_SHIFT_COUNT(x) capsc_xp_min(capsc_xp_max(x, 0), 31)
#elif defined(CAPSC_XP_INSN)
#define CAPSC_CL_NEST_CLIP(code, x)                                                                \
    __extension__({                                                                                \
        int32_t clipped;                                                                           \
        __asm__(".insn r 0x33," code : "=r"(clipped) : "r"(x));                                    \
        clipped;                                                                                   \
    })
#define CAPSC_NEST_SATURATE(x, bits) CAPSC_CL_NEST_CLIP("1,0x0a,%0,%1,x" #bits, x)
#define CAPSC_NEST_SHIFT_COUNT(x) CAPSC_CL_NEST_CLIP("2,0x0a,%0,%1,x6", x)
#endif

#include "capsc_nest_powers.h"

/* This core's first pass. A core beyond the last gets none. */
CAPSC_INLINE int32_t capsc_cl_nest_first(const capsc_team *team) {
    return team->core < team->cores ? team->core : INT32_MAX;
}

#endif
