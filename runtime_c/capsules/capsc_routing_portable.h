/* The steps of routing in plain C. Weights are int8 [I][J][size][input size]. */
#ifndef CAPSC_ROUTING_PORTABLE_H
#define CAPSC_ROUTING_PORTABLE_H

#include "capsc_routing.h"

capsc_routing_predict_fn capsc_routing_predict, capsc_routing_predict_evenly;
/* Two weights of a row to a byte, the first in the low nibble. Each row starts a byte. */
capsc_routing_predict_fn capsc_routing_predict_4bit, capsc_routing_predict_evenly_4bit;
capsc_routing_couple_fn capsc_routing_couple, capsc_routing_couple_leaky;
/* Its table is that of `capsc_routing_sigmoid`, in place of the exponentials. */
capsc_routing_couple_fn capsc_routing_couple_sigmoid;
capsc_routing_accumulate_fn capsc_routing_accumulate;

#endif
