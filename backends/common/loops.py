"""The strided loops of broadcasting and reducing ops, for any target."""

import math
from collections.abc import Sequence

from capsc.ir.graph import Shape
from capsc.ir.ops import BroadcastOp, QBinary, QReduce
from capsc.ir.plan import Layer

Loop = tuple[int, int, int]
"""An extent, and the stride of each operand."""

_IDLE: Loop = (1, 0, 0)


def binary_loops(layer: Layer, op: QBinary) -> list[Loop]:
    """The loops over one step's output, innermost first."""
    axes = range(2 if layer.by_rows else 0, len(layer.input_shapes[0]))
    return _loops(layer, op, axes) or [_IDLE]


def reduction_loops(layer: Layer, op: QReduce) -> tuple[list[Loop], list[Loop]]:
    """The loops over the reduced axes, and those over the kept axes, each innermost first."""
    kept = [axis for axis in range(len(layer.input_shapes[0])) if axis not in op.axes]
    return _loops(layer, op, op.axes) or [_IDLE], _loops(layer, op, kept)


def constant_row(layer: Layer, op: BroadcastOp) -> int:
    """Values from one step's part of the constant to the next one's."""
    if op.constant is None or not layer.by_rows or op.constant.shape[1] == 1:
        return 0
    return int(op.constant[0, 0].size)


def _loops(layer: Layer, op: BroadcastOp, axes: Sequence[int]) -> list[Loop]:
    """The fewest loops that walk those axes, from the innermost."""
    shapes, full = op.operand_shapes(*layer.input_shapes), op.full_shape(*layer.input_shapes)

    def stride(shape: Shape, axis: int) -> int:
        return math.prod(shape[axis + 1 :]) if shape[axis] > 1 else 0

    loops: list[Loop] = []
    for axis in sorted((axis for axis in axes if full[axis] > 1), reverse=True):
        a, b, *_ = *(stride(shape, axis) for shape in shapes), 0
        if loops and (a, b) == (loops[-1][0] * loops[-1][1], loops[-1][0] * loops[-1][2]):
            loops[-1] = (loops[-1][0] * full[axis], *loops[-1][1:])
        else:
            loops.append((full[axis], a, b))
    return loops
