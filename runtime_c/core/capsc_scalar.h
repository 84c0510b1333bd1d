/* For loops that keep a tile of sums in registers, on a core with no SIMD. */
#ifndef CAPSC_SCALAR_H
#define CAPSC_SCALAR_H

#include "capsc_base.h"

/* Has gcc or clang hold a variable in a register here, and forget where its value came from. It
 * makes no instruction. Left alone, they hoist loads, regroup sums and unroll loops until the tile
 * no longer fits the registers. The code is correct without it. */
#if defined(__GNUC__) && !defined(__CC_ARM) && !defined(__IAR_SYSTEMS_ICC__)
#define CAPSC_PIN(variable) __asm__ __volatile__("" : "+r"(variable))
#else
#define CAPSC_PIN(variable) (void)0
#endif

#endif
