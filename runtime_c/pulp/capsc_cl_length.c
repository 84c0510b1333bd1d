#include "capsc_cl_length.h"

void capsc_cl_length_items(const capsc_cl_items *items) {
    capsc_length length = ((const capsc_cl_length *)items->layer)->length;
    length.input = (int32_t)(items->a - items->output);
    length.count = items->count;
    capsc_length_run(&length, items->output);
}
