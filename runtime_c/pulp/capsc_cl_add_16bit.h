/* The sum of capsc_cl_add.h, for int16 inputs. Here the layer's multiplier is not doubled. */
#ifndef CAPSC_CL_ADD_16BIT_H
#define CAPSC_CL_ADD_16BIT_H

#include "capsc_cl_add.h"

capsc_cl_items_fn capsc_cl_add_items_16bit;

#endif
