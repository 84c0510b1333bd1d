#include "capsc_cl_conv_16bit.h"

#include "capsc_cl_tiles_16bit.h"

void capsc_cl_conv_compute_16bit(const capsc_team *team, const capsc_cl_tiles *tiles,
                                 const capsc_cl_tile *tile) {
    capsc_cl_mend_padding(team, tiles, tile);
    capsc_cl_conv_compute(team, tiles, tile);
}
