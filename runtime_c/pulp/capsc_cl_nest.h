/* What generated loop nests use on a cluster. The cores take the passes of each stage in turn. */
#ifndef CAPSC_CL_NEST_H
#define CAPSC_CL_NEST_H

#include "capsc_cluster.h"
#include "capsc_nest_math.h"

/* p.clip, to a signed integer of `bits` bits, which is a literal from 2 to 31 */
#if defined(CAPSC_XP_BUILTINS)
#define CAPSC_CL_NEST_SATURATE(x, bits)                                                            \
    __builtin_pulp_clip(x, -(1 << (bits - 1)), (1 << (bits - 1)) - 1)
#elif defined(CAPSC_XP_INSN)
#define CAPSC_CL_NEST_SATURATE(x, bits)                                                            \
    __extension__({                                                                                \
        int32_t clipped;                                                                           \
        __asm__(".insn r 0x33,1,0x0a,%0,%1,x" #bits : "=r"(clipped) : "r"(x));                     \
        clipped;                                                                                   \
    })
#else
#define CAPSC_CL_NEST_SATURATE CAPSC_NEST_SATURATE
#endif

/* This core's first pass. A core beyond the last gets none. */
CAPSC_INLINE int32_t capsc_cl_nest_first(const capsc_team *team) {
    return team->core < team->cores ? team->core : INT32_MAX;
}

#endif
