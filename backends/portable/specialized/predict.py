"""The predictions and logits of routing, unrolled for one layer's capsules.

A short input capsule stays in registers, as the factors that `Digits` describes. A long one lies
in the scratch as int16, and two interleaved rows of weights share each load of it.
"""

from collections.abc import Iterator

import numpy as np

from capsc.backends.common.routing import describe, even_coupling, padded, record_bytes
from capsc.backends.common.scalar.source import block, function
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.portable.specialized.digits import Digits
from capsc.backends.portable.specialized.source import unrolled_columns
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.ops.routing import PREDICTION_SHIFT

PREDICT_STEPS = {"predict": False, "predict_evenly": True}
"""The fields of a `capsc_routing` that predict, and whether each gives even couplings."""
_LONGEST_SHORT_INPUT = 16
"""Factors that miss the registers each take a word of the stack."""
_UNROLLED_MACS, _UNROLLED_ROWS = 64, 16
"""In a round of the loop over rows: under 1 KiB of code, of which the loop's own is a twentieth."""
_UNROLLED_BYTES = 8
"""Of each row, in a round of the loop over a long input capsule."""


def has_short_inputs(op: QRouting) -> bool:
    return op.sizes.input_size <= _LONGEST_SHORT_INPUT


def digits_of(op: QRouting) -> Digits:
    return Digits(op.sizes.input_size, op.weight_bits)


def unrolled_rows(op: QRouting) -> tuple[int, int, int]:
    """For one prediction: the rounds of a loop, an even number of rows in each, and the rest."""
    _, _, size, input_size = op.sizes
    rows = min(max(_UNROLLED_MACS // input_size // 2 * 2, 2), _UNROLLED_ROWS)
    return (size // rows, rows, size % rows) if size >= 2 * rows else (0, rows, size)


def interleave_rows(words: Array) -> Array:
    """In each prediction of [I, J, rows, words], pairs of rows alternate. An odd row comes last."""
    inputs, outputs, size, count = words.shape
    pairs = words[:, :, : size // 2 * 2].reshape(inputs, outputs, size // 2, 2, count)
    parts = pairs.swapaxes(3, 4), words[:, :, size // 2 * 2 :]
    return np.concatenate([part.reshape(inputs, outputs, -1) for part in parts], 2)


def predict_steps(ctx: EmitContext, op: QRouting) -> tuple[dict[str, Field], Array]:
    """The symbols of `PREDICT_STEPS`, and the weights packed for them."""
    weights = digits_of(op).pack(op.weights)
    if not has_short_inputs(op):
        little_endian = weights.astype(weights.dtype.newbyteorder("<"), order="C")
        weights = interleave_rows(little_endian.view(np.uint8))
    return {role: _predict(ctx, op, role) for role in PREDICT_STEPS}, weights


def _predict(ctx: EmitContext, op: QRouting, role: str) -> str:
    digits, is_even, is_shared = digits_of(op), PREDICT_STEPS[role], len(op.weights) == 1
    word_bits = 8 * digits.word_bytes if has_short_inputs(op) else 8
    weights = f"const uint{word_bits}_t *w = block->weights;"
    capsule = [
        "const int32_t scale = block->scales[i];",
        "int32_t total = 0;",
        *(_factors(op) if has_short_inputs(op) else _widen(op)),
        f"uint32_t start = (uint32_t)({1 << PREDICTION_SHIFT - 1} - {digits.offset} * total);",
        "CAPSC_PIN(start);",
        f"const capsc_i16 *const end = record + outputs * {record_bytes(op) // 2};",
        *[weights] * is_shared,
        *["const capsc_i16 *v = block->agreement;"] * (not is_even),
        *block("do", _record(op, is_even), "while (record != end);"),
        f"input += {op.sizes.input_size};",
    ]
    body = [
        "const int32_t outputs = block->layer->outputs;",
        "const int8_t *input = block->inputs;",
        *[weights] * (not is_shared),
        "capsc_i16 *record = (capsc_i16 *)block->records;",
        *block("for (int32_t i = 0; i < block->count; i++)", capsule),
    ]
    return function("routing_predict_fn", predict_purpose(op, is_even), body).define(ctx, role)


def predict_purpose(op: QRouting, is_even: bool) -> str:
    cancelling = " A shifted word still holds the higher weights, and the next factor cancels them."
    return (
        f"A block's predictions and {'even couplings' if is_even else 'logits'}, for "
        f"{describe(op)}. The {op.weight_bits}-bit weights are stored plus {digits_of(op).offset}, "
        "which the start of each sum makes up for." + cancelling * has_short_inputs(op)
    )


def _scaled_input(op: QRouting, index: int | str) -> str:
    zero_point = op.input_zero_point
    if not zero_point:
        return f"input[{index}] * scale"
    return f"(input[{index}] {'-' if zero_point > 0 else '+'} {abs(zero_point)}) * scale"


def _factors(op: QRouting) -> Iterator[str]:
    digits = digits_of(op)
    for word in digits.words:
        for k in word:
            below = f" - scaled{k - 1} * {1 << digits.bits}" * (k != word[0])
            yield f"const int32_t scaled{k} = {_scaled_input(op, k)};"
            yield f"const uint32_t factor{k} = (uint32_t)(scaled{k}{below});"
            yield f"total += scaled{k};"


def _widen(op: QRouting) -> list[str]:
    value = [f"const int32_t u = {_scaled_input(op, 'k')};", "widened[k] = (int16_t)u, total += u;"]
    return [
        "capsc_i16 *const widened = block->widened;",
        *block(f"for (int32_t k = 0; k < {op.sizes.input_size}; k++)", value),
    ]


def _record(op: QRouting, is_even: bool) -> list[str]:
    rounds, rows, rest = unrolled_rows(op)
    lines = ["int32_t p" + ", logit = 0" * (not is_even) + ";"]
    if rounds:
        loop = f"for (const capsc_i16 *const stop = record + {rounds * rows}; record != stop;)"
        lines += block(loop, [*_rows(op, rows, is_even)])
    lines += _rows(op, rest, is_even)
    last = even_coupling(op) << 16 if is_even else "logit"
    return [*lines, f"*(capsc_i32 *)record = {last};", "record += 2;"]


def _rows(op: QRouting, count: int, is_even: bool) -> Iterator[str]:
    """So many values of a prediction. Advances `w`, and `record` and `v` by whole words."""
    together, multiply = (1, _short_row) if has_short_inputs(op) else (2, _long_rows)
    for first in range(0, count, together):
        rows = range(count)[first : first + together]
        lines = [*(f"uint32_t sum{d} = start;" for d in rows), *multiply(digits_of(op), rows)]
        for d in rows:
            lines += [f"p = (int32_t)sum{d} >> {PREDICTION_SHIFT};", f"record[{d}] = (int16_t)p;"]
            lines += [f"logit += p * v[{d}];", "CAPSC_PIN(logit);"] * (not is_even)
        yield from block("", lines)
    if count:
        yield f"record += {padded(count)}" + f", v += {padded(count)}" * (not is_even) + ";"


def _short_row(digits: Digits, rows: range) -> Iterator[str]:
    yield "uint32_t word;"
    for word in digits.words:
        yield "word = *w++;"
        for place, k in enumerate(word):
            shifted = f"(word >> {digits.bits * place})" if place else "word"
            yield f"sum{rows[0]} += {shifted} * factor{k};"


def _long_rows(digits: Digits, rows: range) -> Iterator[str]:
    per_byte = 8 // digits.bits
    rounds, columns, rest = unrolled_columns(digits.columns, _UNROLLED_BYTES * per_byte)

    def multiply(count: int) -> Iterator[str]:
        for k in range(count):
            nibble = "" if per_byte == 1 else " >> 4" if k % 2 else " & 15"
            yield f"value = (uint32_t)u[{k}];"
            for n, d in enumerate(rows, k // per_byte * len(rows)):
                yield f"sum{d} += (w[{n}]{nibble}) * value; CAPSC_PIN(sum{d});"
        yield f"w += {-(-count // per_byte) * len(rows)};"

    yield from ("const capsc_i16 *u = widened;", "uint32_t value;")
    if rounds:
        advance = [f"u += {columns};", "CAPSC_PIN(u);"]
        closing = f"while (u != widened + {rounds * columns});"
        yield from block("do", [*multiply(columns), *advance], closing)
    yield from multiply(rest) if rest else ()
