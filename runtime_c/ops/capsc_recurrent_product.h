/* The product of a recurrent layer in plain C. */
#ifndef CAPSC_RECURRENT_PRODUCT_H
#define CAPSC_RECURRENT_PRODUCT_H

#include "capsc_recurrent_cells.h"

/* A group is int8 weights as [units][4 rows], then 4 int16 multipliers. */
capsc_recurrent_product_fn capsc_recurrent_product;

#endif
