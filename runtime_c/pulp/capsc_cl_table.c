#include "capsc_cl_table.h"

CAPSC_INLINE void look_up(const capsc_cl_items *items, int32_t bytes) {
    const int8_t *const table = items->table + 128 * bytes, *const x = items->a;
    int8_t *const output = items->output;
    const int32_t count = items->count;
    int32_t n = 0;
    for (; n + 4 <= count; n += 4) {
        int32_t values[4];
        CAPSC_UNROLL
        for (int32_t k = 0; k < 4; k++) {
            values[k] = capsc_load(table, x[n + k], bytes);
        }
        CAPSC_UNROLL
        for (int32_t k = 0; k < 4; k++) {
            capsc_store(output, n + k, bytes, values[k]);
        }
    }
    for (; n < count; n++) {
        capsc_store(output, n, bytes, capsc_load(table, x[n], bytes));
    }
}

void capsc_cl_table_int8(const capsc_cl_items *items) {
    look_up(items, 1);
}

void capsc_cl_table_int16(const capsc_cl_items *items) {
    look_up(items, 2);
}
