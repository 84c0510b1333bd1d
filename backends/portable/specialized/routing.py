"""The steps of `capsc_routing_run`, unrolled for one layer's capsules."""

import math
from collections.abc import Iterator

from capsc.backends.api import Variants
from capsc.backends.common.routing import (
    describe,
    even_coupling,
    padded,
    portable_step,
    portable_weights,
    record_bytes,
    routing_kernel,
)
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.portable.specialized.digits import Digits
from capsc.backends.portable.specialized.source import block, constant_descriptor, define
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.ops.routing import PREDICTION_SHIFT
from capsc.ir.plan import Layer

LARGEST_INPUT = 32
"""Values in an input capsule. Factors that miss the registers each take a word of the stack."""
LARGEST_OUTPUT = 62
"""Values in an output capsule, up to which `accumulate` is unrolled over them."""
_UNROLLED_MACS, _UNROLLED_ROWS = 64, 16
"""At most, in straight code: under 1 KiB, in which the loop's own work is a twentieth."""

_MAC_CYCLES, _VALUE_CYCLES, _COUPLING_CYCLES = 3.5, 12, 25
"""A shift, a multiply, an add and a share of a load; storing one value of a prediction, and a load,
a multiply and an add each for the logit and the sum; one logit's share of the softmax."""


def routing(sums_in_registers: int, layer: Layer, op: QRouting) -> Variants:
    def steps(ctx: EmitContext) -> tuple[dict[str, Field], Array]:
        symbols, weights = portable_steps(ctx, op)
        if op.sizes.input_size <= LARGEST_INPUT:
            symbols["predict"] = _predict(ctx, op, is_even=False)
            symbols["predict_evenly"] = _predict(ctx, op, is_even=True)
            weights = digits_of(op).pack(op.weights)
        if op.sizes.output_size <= LARGEST_OUTPUT:
            symbols["accumulate"] = _accumulate(ctx, op, sums_in_registers)
        return symbols | {"couple": couple(ctx, op)}, weights

    _, _, size, input_size = op.sizes
    row_cycles = _MAC_CYCLES * input_size + _VALUE_CYCLES
    return routing_kernel(op, size * row_cycles + _COUPLING_CYCLES, steps)


def portable_steps(ctx: EmitContext, op: QRouting) -> tuple[dict[str, Field], Array]:
    """The steps for which the capsules are too large to unroll, and the portable weights."""
    names = ["predict", "predict_evenly"] * (op.sizes.input_size > LARGEST_INPUT)
    names += ["accumulate"] * (op.sizes.output_size > LARGEST_OUTPUT)
    return {name: portable_step(ctx, op, name) for name in names}, portable_weights(op)


def digits_of(op: QRouting) -> Digits:
    return Digits(op.sizes.input_size, op.weight_bits)


def unrolled_rows(op: QRouting) -> tuple[int, int, int]:
    """For one prediction: the rounds of a loop, an even number of rows in each, and the rest."""
    _, _, size, input_size = op.sizes
    rows = min(max(_UNROLLED_MACS // input_size // 2 * 2, 2), _UNROLLED_ROWS)
    return (size // rows, rows, size % rows) if size >= 2 * rows else (0, rows, size)


def even_shares(size: int, most: int) -> list[range]:
    """The values of a capsule, in nearly equal runs of at most `most` that each start a word."""
    width = padded(math.ceil(size / math.ceil(size / most)))
    return [range(size)[first : first + width] for first in range(0, size, width)]


def _predict(ctx: EmitContext, op: QRouting, is_even: bool) -> str:
    word = f"const uint{8 * digits_of(op).word_bytes}_t"
    is_shared = len(op.weights) == 1
    capsule = [
        *_factors(op),
        f"const capsc_i16 *const end = record + outputs * {record_bytes(op) // 2};",
        *[f"{word} *w = block->weights;"] * is_shared,
        *["const capsc_i16 *v = block->agreement;"] * (not is_even),
        *block("do", _record(op, is_even), "} while (record != end);"),
        f"input += {op.sizes.input_size};",
    ]
    body = [
        "const int32_t outputs = block->layer->outputs;",
        "const int8_t *input = block->inputs;",
        *[f"{word} *w = block->weights;"] * (not is_shared),
        "capsc_i16 *record = (capsc_i16 *)block->records;",
        *block("for (int32_t i = 0; i < block->count; i++)", capsule),
    ]
    purpose = (
        f"A block's predictions and {'even couplings' if is_even else 'logits'}, for "
        f"{describe(op)}. The weights, plus {digits_of(op).offset}, are the digits of words. A "
        "shifted word still holds the higher digits, and the next factor cancels them."
    )
    role = "predict_evenly" if is_even else "predict"
    return define(ctx, role, purpose, "const capsc_routing_block *block", body)


def _factors(op: QRouting) -> Iterator[str]:
    """Declares the input capsule's `factor`s, and `start`: the rounding, less the offsets."""
    digits, zero_point = digits_of(op), op.input_zero_point
    centre = f" {'-' if zero_point > 0 else '+'} {abs(zero_point)}" * bool(zero_point)
    yield "const int32_t scale = block->scales[i];"
    yield "int32_t total = 0;"
    for word in digits.words:
        for k in word:
            below = f" - u{k - 1} * {1 << digits.bits}" * (k != word[0])
            yield f"const int32_t u{k} = (input[{k}]{centre}) * scale;"
            yield f"const uint32_t factor{k} = (uint32_t)(u{k}{below});"
            yield f"total += u{k};"
    yield f"uint32_t start = (uint32_t)({1 << PREDICTION_SHIFT - 1} - {digits.offset} * total);"
    yield "CAPSC_PIN(start);"


def _record(op: QRouting, is_even: bool) -> list[str]:
    rounds, rows, rest = unrolled_rows(op)
    lines = ["uint32_t word, sum;", "int32_t p" + ", logit = 0" * (not is_even) + ";"]
    if rounds:
        loop = f"for (const capsc_i16 *const stop = record + {rounds * rows}; record != stop;)"
        lines += block(loop, _rows(op, rows, is_even))
    lines += _rows(op, rest, is_even)
    last = even_coupling(op) << 16 if is_even else "logit"
    return [*lines, f"*(capsc_i32 *)record = {last};", "record += 2;"]


def _rows(op: QRouting, count: int, is_even: bool) -> Iterator[str]:
    """So many values of a prediction. Advances `w`, and `record` and `v` by whole words."""
    digits = digits_of(op)
    for d in range(count):
        yield "sum = start;"
        for number, word in enumerate(digits.words, d * len(digits.words)):
            yield f"word = w[{number}];"
            yield f"sum += word * factor{word[0]};"
            for place, k in enumerate(word[1:], 1):
                yield f"sum += (word >> {digits.bits * place}) * factor{k};"
        yield f"p = (int32_t)sum >> {PREDICTION_SHIFT};"
        yield f"record[{d}] = (int16_t)p;"
        if not is_even:
            yield from (f"logit += p * v[{d}];", "CAPSC_PIN(logit);")
    if count:
        step = padded(count)
        agreement = f", v += {step}" * (not is_even)
        yield f"w += {count * len(digits.words)}, record += {step}{agreement};"


def couple(ctx: EmitContext, op: QRouting) -> str | None:
    """The symbol of a `capsc_routing_couple_fn`, if the layer calls one."""
    if op.softmax_over == "inputs":
        return None
    ctx.use("routing_couplings")
    _, outputs, size, _ = op.sizes
    fields = {"outputs": outputs, "size": size, "logit_shift": op.logit_shift}
    if op.coupling == "sigmoid":
        call = "capsc_inline_sigmoid(records, count, table, &fixed);"
    else:
        is_leaky = int(op.coupling == "leaky")
        call = f"capsc_inline_softmax(records, count, table, &fixed, {is_leaky});"
    return define(
        ctx,
        "couple",
        f"Turns a block's logits into couplings, for {describe(op)}.",
        "capsc_i32 *records, int32_t count, const int16_t *table, const capsc_routing *layer",
        [*constant_descriptor("routing", fields), "(void)layer;", call],
    )


def _accumulate(ctx: EmitContext, op: QRouting, sums_in_registers: int) -> str:
    _, outputs, size, _ = op.sizes
    record = record_bytes(op) // 2
    output = [
        line
        for values in even_shares(size, sums_in_registers)
        for line in block("", _accumulate_values(op, values))
    ]
    advance = f"first += {record}, sums += {padded(size)}"
    body = [
        "const capsc_i16 *first = (const capsc_i16 *)records;",
        "/* In pairs: the record after an odd count has a coupling of 0. */",
        f"const int32_t length = ((count + 1) & ~1) * {outputs * record};",
        *block(f"for (int32_t j = layer->outputs; j > 0; j--, {advance})", output),
    ]
    return define(
        ctx,
        "accumulate",
        f"Adds a block's couplings times predictions to the outputs' sums, for {describe(op)}.",
        "const capsc_i32 *records, int32_t count, capsc_i64 *sums, const capsc_routing *layer",
        body,
    )


def _accumulate_values(op: QRouting, values: range) -> list[str]:
    record = record_bytes(op) // 2
    span, pair = op.sizes.outputs * record, ["const capsc_i16 *const record = first + at;"]
    for base in (0, span):
        pair.append(f"coupling = record[{base + record - 1}];")
        for d in values:
            pair += [f"sum{d} += coupling * record[{base + d}];", f"CAPSC_PIN(sum{d});"]
    pair.append(f"at += {2 * span};")
    return [
        "int32_t coupling, at = 0;",
        *(f"int32_t sum{d} = 0;" for d in values),
        *block("do", pair, "} while (at != length);"),
        *(f"sums[{d}] += sum{d};" for d in values),
    ]
