"""Squash and length of int16 capsules, each being `size` consecutive values."""

import math
from dataclasses import dataclass

import numpy as np

from capsc.ir import arithmetic
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import IntegerOp, RequantizingOp, row_count


@dataclass(frozen=True, eq=False, kw_only=True)
class QSquash(IntegerOp):
    """y = x · gain(Σ x²), by `arithmetic.squash`."""

    table: Array
    """int16 [powers of 4, GAIN_SEGMENTS + 1]"""
    table_shift: int
    size: int

    IN_PLACE = True

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        straddles_rows = math.prod(inputs[0]) // row_count(inputs[0]) % self.size
        return None if straddles_rows else [range(row, row + 1)]

    def run(self, *inputs: Array) -> Array:
        capsules = inputs[0].reshape(-1, self.size)
        squashed = arithmetic.squash(capsules, self.table, self.table_shift)
        return self.saturate(squashed).reshape(inputs[0].shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class QLength(RequantizingOp):
    """The requantized ⌊√(Σ x² + epsilon)⌋ of each capsule."""

    size: int
    epsilon: int = 0

    def output_shape(self, *inputs: Shape) -> Shape:
        return (1, math.prod(inputs[0]) // self.size)

    def run(self, *inputs: Array) -> Array:
        capsules = inputs[0].reshape(len(inputs[0]), 1, -1, self.size).astype(np.int64)
        return self.finish(arithmetic.isqrt((capsules * capsules).sum(-1) + self.epsilon))
