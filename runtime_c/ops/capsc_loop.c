#include "capsc_loop.h"

/* A small C library's memcpy goes a byte at a time. */
void capsc_loop_copy(int8_t *to, const void *from, int32_t bytes) {
    const int8_t *source = from;
    const int8_t *const end = source + bytes;
    if (((uintptr_t)to | (uintptr_t)source) % 4 == 0) {
        for (; end - source >= 16; source += 16, to += 16) {
            const capsc_i32 *const words = (const capsc_i32 *)(const void *)source;
            const int32_t a = words[0], b = words[1], c = words[2], d = words[3];
            capsc_i32 *const copy = (capsc_i32 *)(void *)to;
            copy[0] = a, copy[1] = b, copy[2] = c, copy[3] = d;
        }
        for (; end - source >= 4; source += 4, to += 4) {
            *(capsc_i32 *)(void *)to = *(const capsc_i32 *)(const void *)source;
        }
    }
    while (source < end) {
        *to++ = *source++;
    }
}
