/* Routing whose input capsules are of a few kinds, with one set of weights for each kind. */
#ifndef CAPSC_ROUTING_TIED_H
#define CAPSC_ROUTING_TIED_H

#include "capsc_routing.h"

typedef struct {
    /* Must be first. Its weights are the uint16 kind of each input capsule, and it predicts by the
     * two functions below. */
    capsc_routing layer;
    /* The same layer, with the kinds' weights and the functions that take them. */
    capsc_routing kinds;
} capsc_routing_tied;

capsc_routing_predict_fn capsc_routing_tied_predict, capsc_routing_tied_predict_evenly;

void capsc_routing_tied_run(const capsc_routing_tied *tied, int8_t *arena);

#endif
