/* A model of any name, as a harness sees it. probe.c is written for each model. */
#ifndef CAPSC_PROBE_H
#define CAPSC_PROBE_H

/* The buffer of an input or an output, with the inputs numbered first; after those, the state.
 * The next number resets the state, and gives null. */
void *capsc_probe_port(int index);
int capsc_probe_run(void);

/* Supplied by the harness. A traced model calls it after each row of each layer. */
void capsc_probe_row(int layer, int row);

#endif
