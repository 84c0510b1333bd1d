/* What the tiles of capsc_cl_tiles.h need besides, when the input is int16. */
#ifndef CAPSC_CL_TILES_16BIT_H
#define CAPSC_CL_TILES_16BIT_H

#include "capsc_cl_tiles.h"

/* Padding is packed by words, and where it starts or ends within one, by repeating its low byte.
 * With an odd number of int16 channels that can be wrong, and this writes it again. */
capsc_cl_tile_fn capsc_cl_mend_padding;

#endif
