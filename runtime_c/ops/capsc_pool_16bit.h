/* The pools of capsc_pool.h, for an int16 image. */
#ifndef CAPSC_POOL_16BIT_H
#define CAPSC_POOL_16BIT_H

#include "capsc_pool.h"

void capsc_pool_max_16bit(const capsc_pool *layer, int8_t *arena, int32_t y);
void capsc_pool_average_16bit(const capsc_pool *layer, int8_t *arena, int32_t y);

#endif
