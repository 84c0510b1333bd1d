/* table[x + 128] for each value of an int8 row. It may work in place. */
#ifndef CAPSC_TABLE_H
#define CAPSC_TABLE_H

#include "capsc_base.h"

typedef struct {
    capsc_buffer input;   /* int8 */
    capsc_buffer output;  /* int8 or int16 */
    const void *table;    /* [256], of the output's type */
    int32_t output_bytes; /* in one result: 1 or 2 */
} capsc_table;

void capsc_table_row(const capsc_table *layer, int8_t *arena, int32_t y);

#endif
