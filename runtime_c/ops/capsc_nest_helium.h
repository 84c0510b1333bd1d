/* What generated loop nests use of Helium, beside its intrinsics. */
#ifndef CAPSC_NEST_HELIUM_H
#define CAPSC_NEST_HELIUM_H

#include "capsc_nest_dsp.h"

#ifndef __ARM_FEATURE_MVE
#error "This needs Helium. Pass the target's -mcpu with -mfloat-abi=hard or softfp."
#endif
#include <arm_mve.h>

/* For a gather of four values that lie `bytes` apart. */
CAPSC_INLINE uint32x4_t capsc_nest_offsets(uint32_t bytes) {
    return (uint32x4_t){0, bytes, 2 * bytes, 3 * bytes};
}

#endif
