/* What the conversions at the ports share: rows, and the channel of each value in them. */
#ifndef CAPSC_CHANNELS_H
#define CAPSC_CHANNELS_H

#include "capsc_base.h"

/* Value n of the whole tensor is in channel n / repeat % count. */
typedef struct {
    int32_t row_values; /* values in a row */
    int32_t count;      /* channels */
    int32_t repeat;     /* neighbouring values that are in one channel */
} capsc_channels;

/* A place in a walk over the values. */
typedef struct {
    int32_t channel;
    int32_t left; /* values until the channel changes, this one included */
} capsc_channel_cursor;

/* At value n of row y. */
CAPSC_INLINE capsc_channel_cursor capsc_channel_at(const capsc_channels *c, int32_t y, int32_t n) {
    const uint32_t at = (uint32_t)(y * c->row_values + n), run = at / (uint32_t)c->repeat;
    return (capsc_channel_cursor){(int32_t)(run % (uint32_t)c->count),
                                  (int32_t)((run + 1) * (uint32_t)c->repeat - at)};
}

/* Returns the channel of the value at the cursor, and moves on to the next value. */
CAPSC_INLINE int32_t capsc_channel_next(const capsc_channels *c, capsc_channel_cursor *cursor) {
    const int32_t channel = cursor->channel;
    if (--cursor->left == 0) {
        cursor->left = c->repeat;
        cursor->channel = channel + 1 == c->count ? 0 : channel + 1;
    }
    return channel;
}

#endif
