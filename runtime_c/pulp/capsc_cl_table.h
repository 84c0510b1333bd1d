/* table[x + 128] of int8 values, on the cluster. An item is one value, and the table in
 * `capsc_cl_chunks` has 256 entries of int8 or int16. */
#ifndef CAPSC_CL_TABLE_H
#define CAPSC_CL_TABLE_H

#include "capsc_cl_chunks.h"

capsc_cl_items_fn capsc_cl_table_int8, capsc_cl_table_int16;

#endif
