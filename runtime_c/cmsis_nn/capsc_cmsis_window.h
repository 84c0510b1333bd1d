/* What the calls to CMSIS-NN's convolutions and pools share. One call makes a band of output rows:
 * all of them, or one. Each capsc_cmsis_*_row function returns 0 on success. */
#ifndef CAPSC_CMSIS_WINDOW_H
#define CAPSC_CMSIS_WINDOW_H

#include "arm_nnfunctions.h"
#include "capsc_base.h"

typedef struct {
    capsc_buffer input, output;
    cmsis_nn_dims image, band;
    int32_t span; /* the rows of input under one row of output */
    cmsis_nn_tile stride, padding;
    int32_t scratch, scratch_bytes; /* the library's */
    int32_t gather_at;              /* room for rows that wrap round a ring, or -1 if none can */
} capsc_cmsis_window;

typedef struct {
    cmsis_nn_dims dims;
    cmsis_nn_tile dilation;
    const int8_t *weights;
    const int32_t *bias, *multipliers, *shifts;
    int32_t input_offset, output_offset;
    cmsis_nn_activation activation;
} capsc_cmsis_filter;

/* The arguments that change from band to band. */
typedef struct {
    cmsis_nn_context context;
    cmsis_nn_dims image;
    cmsis_nn_tile padding;
    const int8_t *input;
    int8_t *output;
} capsc_cmsis_band;

/* Presents the rows under the band that starts at row y as an image of their own. */
void capsc_cmsis_find_band(const capsc_cmsis_window *window, int8_t *arena, int32_t y,
                           capsc_cmsis_band *band);

#endif
