/* The cells of recurrent layers in plain C, for a layer of any size. */
#ifndef CAPSC_RECURRENT_CELLS_H
#define CAPSC_RECURRENT_CELLS_H

#include "capsc_recurrent_gates.h"

capsc_recurrent_cell_fn capsc_recurrent_lstm, capsc_recurrent_gru, capsc_recurrent_reset,
    capsc_recurrent_rnn;

#endif
