/* Keeps some of a list of int8 capsules, in their order. The output may overlap the input. */
#ifndef CAPSC_SELECT_H
#define CAPSC_SELECT_H

#include "capsc_base.h"

typedef struct {
    int32_t input;       /* offset in the arena of [count][size] int8 */
    int32_t output;      /* offset in the arena of [capsules kept][size] int8 */
    int32_t count;       /* input capsules */
    int32_t size;        /* values in a capsule */
    const uint8_t *kept; /* capsule n is kept if bit n % 8 of byte n / 8 is set */
} capsc_select;

void capsc_select_run(const capsc_select *layer, int8_t *arena);

#endif
