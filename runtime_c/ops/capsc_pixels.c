#include "capsc_pixels.h"

/* As capsc_row, but it divides only for a line buffer: on Armv6-M, that is a call. */
CAPSC_INLINE int8_t *output_row(const capsc_pixels *layer, int8_t *arena, int32_t y) {
    const capsc_buffer *const output = &layer->output;
    return y < output->rows_held ? arena + output->offset + y * output->row_bytes
                                 : capsc_row(output, arena, y);
}

CAPSC_INLINE const uint8_t *input_row(const capsc_pixels *layer, int8_t *arena, int32_t y) {
    return (const uint8_t *)arena + layer->input + y * layer->output.row_bytes;
}

/* To unroll a loop further, clang would divide to count its rounds. */
#ifdef __clang__
#define AS_WRITTEN _Pragma("clang loop unroll(disable) vectorize(disable)")
#else
#define AS_WRITTEN
#endif

#define FLIP_BYTE() (*output++ = (int8_t)(*input++ - 128))

void capsc_pixels_flip(const capsc_pixels *layer, int8_t *arena, int32_t y) {
    int8_t *output = output_row(layer, arena, y);
    const uint8_t *input = input_row(layer, arena, y);
    const uint8_t *const end = input + layer->output.row_bytes;
    /* Bytes until both rows are at a word, which in place is soon. Then words, and the rest. */
    AS_WRITTEN
    while (((uintptr_t)input | (uintptr_t)output) & 3 && input != end) {
        FLIP_BYTE();
    }
    const uint8_t *const end_of_words = input + ((end - input) & ~3);
    AS_WRITTEN
    for (; input != end_of_words; input += 4, output += 4) {
        *(capsc_i32 *)output = *(const capsc_i32 *)input ^ ~0x7f7f7f7f;
    }
    AS_WRITTEN
    while (input != end) {
        FLIP_BYTE();
    }
}

/* Written out, a value takes two loads and a store, with constant offsets. */
#define LOOK_UP(n, table) (output[n] = (table)[input[n]])
#define LOOK_UP_3(n) (LOOK_UP(n, first), LOOK_UP(n + 1, second), LOOK_UP(n + 2, third))
#define LOOK_UP_4(n) (LOOK_UP_3(n), LOOK_UP(n + 3, fourth))

void capsc_pixels_look_up_3(const capsc_pixels *layer, int8_t *arena, int32_t y) {
    int8_t *output = output_row(layer, arena, y);
    const uint8_t *input = input_row(layer, arena, y);
    const uint8_t *const end = input + layer->output.row_bytes;
    const int8_t *const first = layer->tables[0], *const second = layer->tables[1];
    const int8_t *const third = layer->tables[2];
    AS_WRITTEN
    for (; end - input >= 24; input += 24, output += 24) {
        LOOK_UP_3(0), LOOK_UP_3(3), LOOK_UP_3(6), LOOK_UP_3(9);
        LOOK_UP_3(12), LOOK_UP_3(15), LOOK_UP_3(18), LOOK_UP_3(21);
    }
    AS_WRITTEN
    for (; input != end; input += 3, output += 3) {
        LOOK_UP_3(0);
    }
}

void capsc_pixels_look_up_4(const capsc_pixels *layer, int8_t *arena, int32_t y) {
    int8_t *output = output_row(layer, arena, y);
    const uint8_t *input = input_row(layer, arena, y);
    const uint8_t *const end = input + layer->output.row_bytes;
    const int8_t *const first = layer->tables[0], *const second = layer->tables[1];
    const int8_t *const third = layer->tables[2], *const fourth = layer->tables[3];
    AS_WRITTEN
    for (; end - input >= 16; input += 16, output += 16) {
        LOOK_UP_4(0), LOOK_UP_4(4), LOOK_UP_4(8), LOOK_UP_4(12);
    }
    AS_WRITTEN
    for (; end - input >= 4; input += 4, output += 4) {
        LOOK_UP_4(0);
    }
    AS_WRITTEN
    for (int32_t n = 0; n < end - input; n++) {
        LOOK_UP(n, layer->tables[n]);
    }
}
