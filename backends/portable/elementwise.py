"""Sums, tables and softmax: the ops that make each row from the same row of their inputs."""

import math
from collections.abc import Callable

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.common.pools import width_suffix
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import dtype_of
from capsc.ir.ops import QAdd, QArgMax, QCurve, QSoftmax, QTable
from capsc.ir.plan import Layer

_VALUE_CYCLES = {
    "add": 26,  # two loads and multiplies, and about 20 to requantize and store
    "table": 9,  # two loads, a store and the loop
    "curve": 70,  # finding the top bit in four rounds, two knots, and interpolating
    "softmax": 80,  # three passes: the largest, a cubic for the exponential, and requantizing
    "argmax": 14,  # a load of either width, a multiply, a comparison and the loop
}
"""The cycles for one input value, by C module."""


def _kernel(
    layer: Layer, module: str, fields: Callable[[EmitContext], dict[str, Field]], suffix: str = ""
) -> Variants:
    """`suffix` names a sister module, whose function takes this module's descriptor."""

    def emit(ctx: EmitContext) -> str:
        names = ("input",) if len(layer.inputs) == 1 else ("a", "b")
        tensors = zip((*names, "output"), (*layer.inputs, layer.output), strict=True)
        buffers: dict[str, Field] = {name: ctx.buffer(value) for name, value in tensors}
        ctx.use(module + suffix)
        return ctx.call(module, buffers | fields(ctx), f"row{suffix}")

    return [Variant(cycles=_VALUE_CYCLES[module] * math.prod(layer.input_shapes[0]), emit=emit)]


def add(layer: Layer, op: QAdd) -> Variants:
    fields: dict[str, Field] = {
        "a_weight": op.weights[0],
        "b_weight": op.weights[1],
        "bias": op.bias,
        "multiplier": op.multiplier.item(),
        "requantization": requantization(op),
    }
    return _kernel(layer, "add", lambda ctx: fields, width_suffix(layer))


def table(layer: Layer, op: QTable) -> Variants:
    def fields(ctx: EmitContext) -> dict[str, Field]:
        return {"table": ctx.array("table", op.table), "output_bytes": op.bits // 8}

    return _kernel(layer, "table", fields)


def curve(layer: Layer, op: QCurve) -> Variants:
    def fields(ctx: EmitContext) -> dict[str, Field]:
        return {
            "table": ctx.array("table", op.table),
            "last": len(op.table) - 1,
            "origin": op.origin,
            "precision": op.precision,
            "shift": op.table_shift,
            "output_bytes": op.bits // 8,
        }

    return _kernel(layer, "curve", fields)


def softmax(layer: Layer, op: QSoftmax) -> Variants:
    fields: dict[str, Field] = {
        "input_bytes": dtype_of(layer.inputs[0]).itemsize,
        "size": op.size,
        "slope": op.slope,
        "slope_shift": op.slope_shift,
        "log": op.log,
        "multiplier": op.multiplier.item(),
        "requantization": requantization(op),
    }
    return _kernel(layer, "softmax", lambda ctx: fields)


def argmax(layer: Layer, op: QArgMax) -> Variants:
    fields: dict[str, Field] = {
        "input_bytes": dtype_of(layer.inputs[0]).itemsize,
        "size": layer.input_shapes[0][-1],
        "sign": op.sign,
        "last": op.last,
        "zero_point": op.zero_point,
    }
    return _kernel(layer, "argmax", lambda ctx: fields)


KERNELS = [
    Kernel("portable.argmax", [QArgMax], argmax, ANY_WIDTH),
    Kernel("portable.add", [QAdd], add, ANY_WIDTH),
    Kernel("portable.curve", [QCurve], curve, [16]),
    Kernel("portable.softmax", [QSoftmax], softmax, ANY_WIDTH),
    Kernel("portable.table", [QTable], table),
]
