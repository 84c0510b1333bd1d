/* The sum of capsc_add.h, for int16 inputs. */
#ifndef CAPSC_ADD_16BIT_H
#define CAPSC_ADD_16BIT_H

#include "capsc_add.h"

void capsc_add_row_16bit(const capsc_add *layer, int8_t *arena, int32_t y);

#endif
