"""Broadcasting arithmetic and reductions."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.common.loops import Loop, binary_loops, constant_row, reduction_loops
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import dtype_of
from capsc.ir.ops import BroadcastOp, QBinary, QReduce
from capsc.ir.plan import Layer

_BINARY_CYCLES = 45
"""A result: two loads of either width, their weights, the choice of function, and requantizing."""
_REDUCE_CYCLES = 14
"""A value: two loads, their zero points, a 64-bit multiply-add and the loop."""
_LOOP_CYCLES = 45
"""Finding where a run starts, for each loop of the nest: a division and two multiplies."""


def _operands(ctx: EmitContext, op: BroadcastOp, weights: Sequence[int]) -> dict[str, Field]:
    """The two `capsc_operand` fields. With one input, b is the op's constant, or else 1."""
    operands: list[dict[str, Field]] = [
        {"buffer": ctx.buffer(x), "bytes": dtype_of(x).itemsize, "zero_point": zero_point}
        for x, zero_point in zip(ctx.layer.inputs, op.input_zero_points, strict=True)
    ]
    if len(operands) == 1:
        constant = np.ones(1, np.int16) if op.constant is None else op.constant
        row = constant_row(ctx.layer, op) or None
        operands += [{"constant": ctx.array("operand", constant), "constant_row": row, "bytes": 2}]
    return {
        name: operand | {"weight": weight}
        for name, operand, weight in zip("ab", operands, weights, strict=True)
    }


def _kernel(
    layer: Layer, op: BroadcastOp, loops: Sequence[Loop], own: Mapping[str, Field], entry: str
) -> Variants:
    runs = math.prod(loop[0] for loop in loops[1:])
    weights, value_cycles = (
        (op.weights, _BINARY_CYCLES) if isinstance(op, QBinary) else ((1, 1), _REDUCE_CYCLES)
    )

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "output": ctx.buffer(layer.output),
            "loops": ctx.array("loops", np.array(loops, np.int32)),
            "loop_count": len(loops),
            "runs": runs,
            "multiplier": op.multiplier.item(),
            "requantization": requantization(op),
        }
        return ctx.call("broadcast", {**_operands(ctx, op, weights), **fields, **own}, entry)

    cycles = layer.steps * runs * (_LOOP_CYCLES * len(loops) + value_cycles * loops[0][0])
    return [Variant(cycles=cycles, emit=emit)]


def binary(layer: Layer, op: QBinary) -> Variants:
    function = {"function": f"CAPSC_{op.function.upper()}"}
    return _kernel(layer, op, binary_loops(layer, op), function, "row")


def reduce(layer: Layer, op: QReduce) -> Variants:
    inner, outer = reduction_loops(layer, op)
    own: dict[str, Field] = {
        "folded": math.prod(loop[0] for loop in inner[1:]),
        "function": f"CAPSC_{op.fold.upper()}",
        "drop": op.drop,
    }
    return _kernel(layer, op, inner + outer, own, "reduce")


KERNELS = [
    Kernel("portable.binary", [QBinary], binary, ANY_WIDTH),
    Kernel("portable.reduce", [QReduce], reduce, ANY_WIDTH),
]
