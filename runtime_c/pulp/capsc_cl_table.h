/* table[x + 128] of int8 values, on the cluster. The table is the stream's. */
#ifndef CAPSC_CL_TABLE_H
#define CAPSC_CL_TABLE_H

#include "capsc_cl_stream.h"

capsc_cl_items_fn capsc_cl_table_int8, capsc_cl_table_int16;

#endif
