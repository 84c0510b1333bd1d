"""The steps of `capsc_routing_run`, unrolled for one layer's capsules."""

import math

from capsc.backends.api import Variants
from capsc.backends.common.routing import (
    describe,
    padded,
    portable_step,
    record_bytes,
    routing_kernel,
)
from capsc.backends.common.scalar.source import block, function
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.portable.specialized.predict import predict_steps
from capsc.backends.portable.specialized.source import constant_descriptor
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.plan import Layer

_LONGEST_SHORT_OUTPUT = 62
"""Its record is 128 bytes, and the code that sums it is 2 KiB at most."""

_MAC_CYCLES, _VALUE_CYCLES, _COUPLING_CYCLES = 3.5, 12, 25
"""A shift, a multiply, an add and a share of a load; storing one value of a prediction, and a load,
a multiply and an add each for the logit and the sum; one logit's share of the softmax."""


def routing(sums_in_registers: int, layer: Layer, op: QRouting) -> Variants:
    def steps(ctx: EmitContext) -> tuple[dict[str, Field], Array]:
        symbols, weights = predict_steps(ctx, op)
        symbols["couple"] = couple(ctx, op)
        if has_short_outputs(op):
            symbols["accumulate"] = _accumulate(ctx, op, sums_in_registers)
        else:
            symbols["accumulate"] = portable_step(ctx, op, "accumulate")
        return symbols, weights

    _, _, size, input_size = op.sizes
    row_cycles = _MAC_CYCLES * input_size + _VALUE_CYCLES
    return routing_kernel(op, size * row_cycles + _COUPLING_CYCLES, steps)


def has_short_outputs(op: QRouting) -> bool:
    """Whether `accumulate` is unrolled over the values of an output capsule."""
    return op.sizes.output_size <= _LONGEST_SHORT_OUTPUT


def even_shares(size: int, most: int) -> list[range]:
    """The values of a capsule, in nearly equal runs of at most `most` that each start a word."""
    width = padded(math.ceil(size / math.ceil(size / most)))
    return [range(size)[first : first + width] for first in range(0, size, width)]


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
    purpose = f"Turns a block's logits into couplings, for {describe(op)}."
    body = [*constant_descriptor("routing", fields), call]
    return function("routing_couple_fn", purpose, body).define(ctx, "couple")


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
    return function("routing_accumulate_fn", accumulate_purpose(op), body).define(ctx, "accumulate")


def accumulate_purpose(op: QRouting) -> str:
    return f"Adds a block's couplings times predictions to the outputs' sums, for {describe(op)}."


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
        *block("do", pair, "while (at != length);"),
        *(f"sums[{d}] += sum{d};" for d in values),
    ]
