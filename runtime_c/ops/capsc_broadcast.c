#include "capsc_broadcast.h"

CAPSC_INLINE const int8_t *row_of(const capsc_operand *operand, int8_t *arena, int32_t y) {
    return operand->constant ? (const int8_t *)(operand->constant + y * operand->constant_row)
                             : capsc_row(&operand->buffer, arena, y);
}

/* Where a run of the innermost loop starts, in values: `side` is 1 for a and 2 for b. */
static int32_t start_of(const capsc_broadcast *layer, int32_t run, int32_t side) {
    int32_t start = 0;
    for (int32_t n = 1; n < layer->loop_count; n++) {
        const int32_t *const loop = layer->loops + 3 * n;
        start += run % loop[0] * loop[side];
        run /= loop[0];
    }
    return start;
}

CAPSC_INLINE int32_t value_at(const capsc_operand *operand, const int8_t *row, int32_t index) {
    return capsc_load(row, index, operand->bytes) - operand->zero_point;
}

CAPSC_INLINE int32_t combine(int32_t function, int32_t plain, int32_t weight, int32_t b) {
    const int32_t a = plain * weight;
    switch (function) {
    case CAPSC_ADD:
        return a + b;
    case CAPSC_MUL:
        return a * b;
    case CAPSC_DIV:
        return b ? a / b : a;
    case CAPSC_MAX:
        return a > b ? a : b;
    case CAPSC_MIN:
        return a < b ? a : b;
    default:
        return plain < 0 ? plain * b : a;
    }
}

void capsc_broadcast_part(const capsc_broadcast *shared, int8_t *arena, int32_t y,
                          capsc_range part) {
    const capsc_broadcast own = *shared, *const layer = &own; /* which no store can change */
    const int8_t *const a = row_of(&layer->a, arena, y), *const b = row_of(&layer->b, arena, y);
    int8_t *const output = capsc_row(&layer->output, arena, y);
    const int32_t extent = layer->loops[0], a_step = layer->loops[1], b_step = layer->loops[2];
    for (int32_t n = part.first, run = n / extent; n < part.end; run++) {
        const int32_t skipped = n - run * extent, end = capsc_run_end(part, run, extent);
        int32_t i = start_of(shared, run, 1) + skipped * a_step;
        int32_t j = start_of(shared, run, 2) + skipped * b_step;
        for (; n < end; n++, i += a_step, j += b_step) {
            const int32_t x = combine(layer->function, value_at(&layer->a, a, i), layer->a.weight,
                                      value_at(&layer->b, b, j) * layer->b.weight);
            capsc_store(output, n, layer->requantization.bytes,
                        capsc_requantize_saturating(x, layer->multiplier, &layer->requantization));
        }
    }
}

static int64_t fold_run(const capsc_broadcast *layer, int8_t *arena, int32_t run, int64_t total) {
    const int8_t *const a = row_of(&layer->a, arena, 0), *const b = row_of(&layer->b, arena, 0);
    const int32_t a_step = layer->loops[1], b_step = layer->loops[2], function = layer->function;
    int32_t i = start_of(layer, run, 1), j = start_of(layer, run, 2);
    for (int32_t n = layer->loops[0]; n > 0; n--, i += a_step, j += b_step) {
        const int32_t product = value_at(&layer->a, a, i) * value_at(&layer->b, b, j);
        if (function == CAPSC_SUM) {
            total += product;
        } else if (function == CAPSC_MAX ? product > total : product < total) {
            total = product;
        }
    }
    return total;
}

void capsc_broadcast_reduce_part(const capsc_broadcast *layer, int8_t *arena, capsc_range part) {
    const int32_t function = layer->function;
    for (int32_t n = part.first, run = n * layer->folded; n < part.end; n++) {
        int64_t total = function == CAPSC_SUM ? 0 : function == CAPSC_MAX ? INT32_MIN : INT32_MAX;
        for (int32_t left = layer->folded; left > 0; left--) {
            total = fold_run(layer, arena, run++, total);
        }
        total >>= layer->drop;
        total = total < INT32_MIN ? INT32_MIN : total > INT32_MAX ? INT32_MAX : total;
        capsc_store(
            arena + layer->output.offset, n, layer->requantization.bytes,
            capsc_requantize_saturating((int32_t)total, layer->multiplier, &layer->requantization));
    }
}
