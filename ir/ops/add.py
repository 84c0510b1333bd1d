"""The sum or difference of two tensors of one shape and one width, 8 or 16 bits:

    y = clamp(requantize(a · weights[0] + b · weights[1] + bias) + zero_point)

The weights fit 16 bits, signed, and the bias holds both inputs' zero points.
"""

from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import RequantizingOp


@dataclass(frozen=True, eq=False, kw_only=True)
class QAdd(RequantizingOp):
    weights: tuple[int, ...]
    bias: int = 0

    IN_PLACE = True

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        return [range(row, row + 1)] * 2

    def run(self, *inputs: Array) -> Array:
        a, b = (x.astype(np.int64) for x in inputs)
        return self.finish(a * self.weights[0] + b * self.weights[1] + self.bias)
