"""Concatenation of tensors that share their quantization parameters."""

from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import IntegerOp, row_count


@dataclass(frozen=True, eq=False, kw_only=True)
class QConcat(IntegerOp):
    axis: int
    """Not negative."""

    def output_shape(self, *inputs: Shape) -> Shape:
        size = sum(shape[self.axis] for shape in inputs)
        return (*inputs[0][: self.axis], size, *inputs[0][self.axis + 1 :])

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        by_rows = self.axis > 1 and row_count(inputs[0]) > 1
        return [range(row, row + 1)] * len(inputs) if by_rows else None

    def run(self, *inputs: Array) -> Array:
        return np.concatenate(inputs, self.axis + 1)
