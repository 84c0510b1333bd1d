/* Concatenation: a row of the output is a run of each input in turn, `runs` times over. */
#ifndef CAPSC_CONCAT_H
#define CAPSC_CONCAT_H

#include "capsc_base.h"

typedef struct {
    const int32_t *inputs; /* [count][offset, row_bytes, rows_held], as in capsc_buffer */
    capsc_buffer output;   /* of the same type and quantization parameters as every input */
    int32_t count;         /* inputs */
    int32_t runs;          /* in a row; it divides every input's row_bytes */
} capsc_concat;

void capsc_concat_row(const capsc_concat *layer, int8_t *arena, int32_t y);

#endif
