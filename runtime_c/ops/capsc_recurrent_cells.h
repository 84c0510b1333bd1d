/* The cells of recurrent layers in plain C. No product has more than 32 bits. */
#ifndef CAPSC_RECURRENT_CELLS_H
#define CAPSC_RECURRENT_CELLS_H

#include "capsc_recurrent.h"

/* floor(x * factor / 2^16), for an int16 factor. */
CAPSC_INLINE int32_t capsc_multiply_high(int32_t x, int32_t factor) {
    return (x >> 16) * factor + ((x & 0xffff) * factor >> 16);
}

capsc_recurrent_cell_fn capsc_recurrent_lstm, capsc_recurrent_gru, capsc_recurrent_reset,
    capsc_recurrent_rnn;

#endif
