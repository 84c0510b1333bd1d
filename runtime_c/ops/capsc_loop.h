/* A loop whose body is a list of layers, with an arena of its own. Before and after each step, the
 * loop copies the body's inputs into that arena and its outputs out of it. */
#ifndef CAPSC_LOOP_H
#define CAPSC_LOOP_H

#include "capsc_base.h"

/* Copies `bytes` bytes between places that do not overlap. Either may have any alignment. */
void capsc_loop_copy(int8_t *to, const void *from, int32_t bytes);

#endif
