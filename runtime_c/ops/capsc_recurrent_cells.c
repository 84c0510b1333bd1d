#include "capsc_recurrent_cells.h"

void capsc_recurrent_rnn(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    capsc_inline_rnn(layer, step);
}

void capsc_recurrent_reset(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    capsc_inline_reset(layer, step);
}

void capsc_recurrent_gru(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    capsc_inline_gru(layer, step);
}

void capsc_recurrent_lstm(const capsc_recurrent *layer, const capsc_recurrent_step *step) {
    capsc_inline_lstm(layer, step);
}
