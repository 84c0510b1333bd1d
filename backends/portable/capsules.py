"""Squash, length and routing."""

import math
from collections.abc import Callable

import numpy as np

from capsc.backends.api import Kernel, Variant, Variants
from capsc.backends.common.routing import portable_step, portable_weights, routing_kernel
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import Array
from capsc.ir.ops import QLength, QRouting, QSelect, QSquash
from capsc.ir.plan import Layer

SQUASH_ARGUMENTS = (
    "the int16 input capsules",
    "the output capsules",
    "the number of capsules, at least 1",
    "the int16 gain table",
)

_SQUASH_CYCLES, _SQUASH_VALUE_CYCLES = 70, 20
"""A capsule's gain, by normalising and interpolating; squaring, scaling and storing a value."""
_LENGTH_CYCLES, _LENGTH_VALUE_CYCLES = 300, 8
"""A 64-bit square root, a bit at a time; loading and squaring a value."""
_MAC_CYCLES, _PREDICTION_CYCLES, _COUPLING_CYCLES = 7, 25, 40
"""Two loads, a multiply and the loop; rounding one value of a prediction, and adding it to the
logit and the sum; one logit's share of the softmax."""
_SELECT_CYCLES, _SELECT_VALUE_CYCLES = 14, 7
"""Testing a capsule's bit; copying a byte in a loop."""


def squash_kernel(
    layer: Layer, op: QSquash, capsule_cycles: int, routine: Callable[[EmitContext], str]
) -> Variants:
    """`routine` returns the symbol of a `capsc_squash_fn`."""
    count = math.prod(layer.input_shapes[0]) // op.size

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "input": ctx.buffer(layer.inputs[0]),
            "output": ctx.buffer(layer.output),
            "squash": routine(ctx),
            "gain": {"table": ctx.array("gain", op.table), "shift": op.table_shift},
            "count": count // layer.steps,
            "size": op.size,
            "output_bytes": op.bits // 8,
        }
        return ctx.call("squash", fields, "row")

    return [Variant(cycles=count * capsule_cycles, emit=emit)]


def squash(layer: Layer, op: QSquash) -> Variants:
    cycles = _SQUASH_CYCLES + _SQUASH_VALUE_CYCLES * op.size
    return squash_kernel(layer, op, cycles, lambda ctx: "capsc_squash_capsules")


def length(layer: Layer, op: QLength) -> Variants:
    count = math.prod(layer.input_shapes[0]) // op.size

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "input": ctx.offset(layer.inputs[0]),
            "output": ctx.offset(layer.output),
            "count": count,
            "size": op.size,
            "epsilon": op.epsilon,
            "multiplier": op.multiplier.item(),
            "requantization": requantization(op),
        }
        return ctx.call("length", fields)

    return [Variant(cycles=count * (_LENGTH_CYCLES + _LENGTH_VALUE_CYCLES * op.size), emit=emit)]


def routing(layer: Layer, op: QRouting) -> Variants:
    def steps(ctx: EmitContext) -> tuple[dict[str, Field], Array]:
        names = ("predict", "predict_evenly", "couple", "accumulate")
        return {name: portable_step(ctx, op, name) for name in names}, portable_weights(op)

    _, _, size, input_size = op.sizes
    row_cycles = _MAC_CYCLES * input_size + _PREDICTION_CYCLES
    return routing_kernel(op, size * row_cycles + _COUPLING_CYCLES, steps)


def select(layer: Layer, op: QSelect) -> Variants:
    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "input": ctx.offset(layer.inputs[0]),
            "output": ctx.offset(layer.output),
            "count": len(op.kept),
            "size": op.size,
            "kept": ctx.array("kept", np.packbits(op.kept, bitorder="little")),
        }
        return ctx.call("select", fields)

    cycles = len(op.kept) * (_SELECT_CYCLES + _SELECT_VALUE_CYCLES * op.size)
    return [Variant(cycles=cycles, emit=emit)]


KERNELS = [
    Kernel("portable.length", [QLength], length, [16]),
    Kernel("portable.routing", [QRouting], routing),
    Kernel("portable.select", [QSelect], select),
    Kernel("portable.squash", [QSquash], squash, [16]),
]
