"""Softmax and its logarithm, over each run of `size` int8 or int16 values. In base 2:

t = (largest x − x) · slope >> slope_shift      16 fractional bits
e = 2^−t                                        15
softmax = requantize(e / Σ e)                   24
log softmax = requantize(−t − log2 Σ e)         16
"""

import math
from dataclasses import dataclass

import numpy as np

from capsc.ir.arithmetic import bit_length, round_shift
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import RequantizingOp, row_count

LONGEST = 65535
"""The most values whose Σ e fits 31 bits."""
FARTHEST = 1 << 29
"""The cap on t, which keeps a log softmax within 32 bits."""


def power_of_half(t: Array) -> Array:
    """2^15 · 2^−t, by a cubic in the fraction of t."""
    f = t & 0xFFFF
    cubic = 32768 - ((22654 - ((7564 - (1294 * f >> 16)) * f >> 16)) * f >> 16)
    return round_shift(cubic, np.minimum(t >> 16, 17))


def log2_fraction(m: Array) -> Array:
    """2^16 · log2(m / 2^15) for 2^15 ≤ m < 2^16. Each squaring gives one bit."""
    result = np.zeros_like(m)
    for _ in range(16):
        m = m * m >> 15
        result, m = 2 * result + (m >> 16), m >> (m >> 16)
    return result


def rows_of_runs(row: int, shape: Shape, size: int) -> list[range] | None:
    """`rows_read` for an op on runs of `size` values, which may straddle rows."""
    return None if math.prod(shape) // row_count(shape) % size else [range(row, row + 1)]


@dataclass(frozen=True, eq=False, kw_only=True)
class QSoftmax(RequantizingOp):
    size: int
    slope: int
    """The input's scale over ln 2, with 16 + slope_shift fractional bits. Below 2^31."""
    slope_shift: int
    log: int = 0

    IN_PLACE = True

    def label(self, *inputs: Shape) -> str:
        return "LogSoftmax" if self.log else "Softmax"

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        return rows_of_runs(row, inputs[0], self.size)

    def run(self, *inputs: Array) -> Array:
        x = inputs[0].reshape(-1, self.size).astype(np.int64)
        t = np.minimum((x.max(1, keepdims=True) - x) * self.slope >> self.slope_shift, FARTHEST)
        e = power_of_half(t)
        total = e.sum(1, keepdims=True)
        excess = bit_length(total) - 16
        if self.log:
            results = -t - (excess << 16) - log2_fraction(total >> excess)
        else:
            results = e * ((1 << 31) // (total >> excess)) >> excess + 7
        return self.finish_saturating(results).reshape(inputs[0].shape)
