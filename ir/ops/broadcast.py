"""The general path: arithmetic between tensors that broadcast, and reductions.

The operands, a and b, have one rank, and each is int8 or int16. The last may be a constant.
Below, each stands for its integers less its zero point.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import RequantizingOp, row_count

Function = Literal["add", "mul", "div", "max", "min", "prelu"]
Fold = Literal["sum", "max", "min"]


@dataclass(frozen=True, eq=False, kw_only=True)
class BroadcastOp(RequantizingOp):
    constant: Array | None = None
    """int16: the last operand, if it is a constant."""
    input_zero_points: tuple[int, ...]

    def operand_shapes(self, *inputs: Shape) -> list[Shape]:
        return [*inputs] if self.constant is None else [*inputs, self.constant.shape]

    def full_shape(self, *inputs: Shape) -> Shape:
        return np.broadcast_shapes(*self.operand_shapes(*inputs))

    def centred(self, *inputs: Array) -> list[Array]:
        zero_points = zip(inputs, self.input_zero_points, strict=True)
        operands = [x.astype(np.int64) - zero_point for x, zero_point in zero_points]
        return operands if self.constant is None else [*operands, self.constant[None].astype(int)]


@dataclass(frozen=True, eq=False, kw_only=True)
class QBinary(BroadcastOp):
    """y = requantize(function(a · weights[0], b · weights[1])), which fits 32 bits until then.

    A quotient rounds towards 0, and a divisor of 0 counts as 1. "prelu" is a · b for negative a,
    and a · weights[0] otherwise.
    """

    function: Function
    weights: tuple[int, ...] = (1, 1)

    def label(self, *inputs: Shape) -> str:
        return "PRelu" if self.function == "prelu" else self.function.capitalize()

    def output_shape(self, *inputs: Shape) -> Shape:
        return self.full_shape(*inputs)

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        if row_count(self.full_shape(*inputs)) == 1:
            return None
        return [range(row, row + 1) if shape[1] > 1 else range(1) for shape in inputs]

    def run(self, *inputs: Array) -> Array:
        plain, b = self.centred(*inputs)
        a, b = plain * self.weights[0], b * self.weights[1]
        match self.function:
            case "div":
                results = np.sign(a) * np.where(b < 0, -1, 1) * (abs(a) // np.maximum(abs(b), 1))
            case "prelu":
                results = np.where(plain < 0, plain * b, a)
            case _:
                results = _UFUNCS[self.function](a, b)
        return self.finish_saturating(results)


@dataclass(frozen=True, eq=False, kw_only=True)
class QReduce(BroadcastOp):
    """y = requantize(fold(a · b) >> drop), or the same of a alone. The folded axes keep size 1.

    With two operands and a sum, this is any batched matrix product. Sums have 64 bits.
    """

    fold: Fold = "sum"
    axes: tuple[int, ...] = ()
    drop: int = 0
    """The low bits that are shifted out of the 64-bit result before it is requantized."""

    def label(self, *inputs: Shape) -> str:
        return "MatMul" if self.macs(*inputs) else f"Reduce{self.fold.capitalize()}"

    def macs(self, *inputs: Shape) -> int:
        return math.prod(self.full_shape(*inputs)) * (len(self.operand_shapes(*inputs)) - 1)

    def output_shape(self, *inputs: Shape) -> Shape:
        return tuple(1 if a in self.axes else n for a, n in enumerate(self.full_shape(*inputs)))

    def run(self, *inputs: Array) -> Array:
        samples = (math.prod(self.centred(*sample)) for sample in _one_by_one(inputs))
        axes, fold = tuple(axis + 1 for axis in self.axes), _UFUNCS[self.fold]
        folded = np.concatenate([fold.reduce(each, axes, keepdims=True) for each in samples])
        return self.finish_saturating(folded >> self.drop)


def _one_by_one(inputs: tuple[Array, ...]) -> list[list[Array]]:
    """The products of all samples at once could fill the memory."""
    return [[x[sample : sample + 1] for x in inputs] for sample in range(len(inputs[0]))]


_UFUNCS: dict[str, np.ufunc] = {
    "add": np.add,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "sum": np.add,
}
