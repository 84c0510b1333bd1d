#include "capsc_recurrent_product.h"

void capsc_recurrent_product(capsc_i32 *sums, const capsc_i16 *hidden, const uint32_t *weights,
                             int32_t groups, int32_t units) {
    const int8_t *w = (const int8_t *)weights;
    for (; groups > 0; groups--, sums += CAPSC_RECURRENT_GROUP) {
        int32_t a = 0, b = 0, c = 0, d = 0;
        for (const capsc_i16 *h = hidden; h != hidden + units; w += CAPSC_RECURRENT_GROUP) {
            const int32_t value = *h++;
            a += w[0] * value;
            b += w[1] * value;
            c += w[2] * value;
            d += w[3] * value;
        }
        const capsc_i16 *const multipliers = (const capsc_i16 *)w;
        sums[0] = capsc_multiply_high(a, multipliers[0]);
        sums[1] = capsc_multiply_high(b, multipliers[1]);
        sums[2] = capsc_multiply_high(c, multipliers[2]);
        sums[3] = capsc_multiply_high(d, multipliers[3]);
        w += 2 * CAPSC_RECURRENT_GROUP;
    }
}
