"""Picking rows and columns of an HWC image: padding, resizing, and gathering along an axis."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from capsc.ir.arithmetic import round_shift
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import IntegerOp

FRACTION_BITS = 10
"""The fractional bits of a coordinate."""
ONE = 1 << FRACTION_BITS


@dataclass(frozen=True, eq=False, kw_only=True)
class QResample(IntegerOp):
    """y[r, c] = x[rows[r], columns[c]], or `fill` where either is negative.

    Coordinates count in 1/ONE of a pixel. Between pixels, the result is bilinear. The output keeps
    the input's quantization parameters.
    """

    rows: Array
    """int32"""
    columns: Array
    """int32"""
    fill: int = 0

    @property
    def interpolates(self) -> bool:
        return any((each[each > 0] % ONE).any() for each in (self.rows, self.columns))

    def output_shape(self, *inputs: Shape) -> Shape:
        return (1, len(self.rows), len(self.columns), inputs[0][3])

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        at = int(self.rows[row])
        return [range(0) if at < 0 else range(at // ONE, -(-at // ONE) + 1)]

    def keeping(self, channels: Array) -> Self:
        return self

    def run(self, *inputs: Array) -> Array:
        x = inputs[0].astype(np.int64)
        for axis, coordinates in ((2, self.rows), (3, self.columns)):
            at = np.maximum(coordinates, 0)
            fraction = (at % ONE).reshape(-1, *[1] * (4 - axis))
            x = x.take(at // ONE, axis) * (ONE - fraction) + x.take(-(-at // ONE), axis) * fraction
        outside = (self.rows < 0)[:, None, None] | (self.columns < 0)[:, None]
        return np.where(outside, self.fill, round_shift(x, 2 * FRACTION_BITS)).astype(self.dtype)
