/* Written against release 1's model.h, for a model with several outputs.
 * Reads an input of floats from stdin, and prints the first output's class and its values. */
#include <stdio.h>
#include <string.h>

#include "model.h"

#define CHECK(condition)                                                                           \
    if (!(condition)) {                                                                            \
        fprintf(stderr, "failed: %s\n", #condition);                                               \
        return 1;                                                                                  \
    }

static _Alignas(MODEL_ARENA_ALIGNMENT) char arena[MODEL_ARENA_SIZE];
static int traced_rows;

void model_trace(int layer, int row) {
    traced_rows += layer >= 0 && row >= 0;
}

int main(void) {
    float values[MODEL_INPUT_SIZE];
    CHECK(fread(values, sizeof values, 1, stdin) == 1);
    CHECK(model_self_test() == 0 && model_self_test_in(arena) == 0);
    CHECK(model_run_in(NULL) == -1 && model_self_test_in(arena + 1) == -1);

    int8_t *input = model_input();
    model_input_fill(input, values);
    CHECK(input[1] == model_input_quantize(values[1]));
    CHECK(model_input_quantize(MODEL_INPUT_SCALE) == MODEL_INPUT_ZERO_POINT + 1);
    memcpy(model_input_in(arena), input, MODEL_INPUT_SIZE);
    CHECK(model_run() == 0 && model_run_in(arena) == 0 && traced_rows > 0);

    const int8_t *output = model_output(), *second = model_output_1();
    CHECK(memcmp(output, model_output_in(arena), MODEL_OUTPUT_SIZE) == 0);
    CHECK(memcmp(second, model_output_1_in(arena), MODEL_OUTPUT_1_SIZE) == 0);
    printf("%d\n", model_output_argmax(output));
    for (int n = 0; n < MODEL_OUTPUT_SIZE; n++) {
        float real = MODEL_OUTPUT_SCALE * (output[n] - MODEL_OUTPUT_ZERO_POINT);
        CHECK(real == model_output_dequantize(output[n]));
        printf("%.9g\n", real);
    }
    return 0;
}
