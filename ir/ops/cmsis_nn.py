"""The two ops whose arithmetic in CMSIS-NN differs from ours. Only that library runs them.

Its softmax is TensorFlow Lite's, in fixed point: Qm has m integer bits and 31 − m fractional ones.
"""

import math
from dataclasses import dataclass

import numpy as np

from capsc.ir.arithmetic import INT32_MAX, bit_length, round_shift
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import IntegerOp
from capsc.ir.ops.pool import PoolOp
from capsc.ir.ops.softmax import rows_of_runs
from capsc.ir.quantization import QuantParams

PROBABILITIES = QuantParams(1 / 256, -128)
"""The only quantization parameters that the library's softmax can write."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CmsisAveragePool(PoolOp):
    """The mean of the taps on the image, at the input's scale, with ties away from zero."""

    low: int = -128
    high: int = 127

    def label(self, *inputs: Shape) -> str:
        return "AveragePool"

    def run(self, *inputs: Array) -> Array:
        image = inputs[0].shape[1:]
        sums = self.windows(inputs[0], 0).sum((4, 5), np.int64)
        counts = self.taps_within((0, 0, *image[1:3]), image)[..., None]
        means = np.sign(sums) * ((np.abs(sums) + counts // 2) // counts)
        return np.asarray(np.clip(means, self.low, self.high), self.dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class CmsisSoftmax(IntegerOp):
    """Over each run of `size` values. One step of input is multiplier · 2^(shift − 31) in Q5."""

    size: int
    multiplier: int
    shift: int

    IN_PLACE = True

    @property
    def cutoff(self) -> int:
        """A value that is further than this below the largest counts for nothing."""
        return (31 << 26) >> self.shift

    def label(self, *inputs: Shape) -> str:
        return "Softmax"

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        return rows_of_runs(row, inputs[0], self.size)

    def run(self, *inputs: Array) -> Array:
        x = inputs[0].reshape(-1, self.size).astype(np.int64)
        below = x.max(1, keepdims=True) - x
        counts = below <= self.cutoff
        powers = counts * _exp(_times(-below * counts << self.shift, self.multiplier))
        total = _halve(powers, 12).sum(1, keepdims=True)
        length = bit_length(total)
        inverse = _inverse(total << 32 - length)
        return self.saturate(_halve(_times(inverse, powers), length + 3) - 128).reshape(
            inputs[0].shape
        )


def _fixed(real: float, integer_bits: int = 0) -> int:
    return round(math.ldexp(real, 31 - integer_bits))


def _times(a: Array, b: Array | int) -> Array:
    """Qm · Qn in Q(m + n), with ties up."""
    return round_shift(a * b, 31)


def _halve(x: Array, times: Array | int) -> Array:
    """x / 2^times, with ties away from zero."""
    return np.asarray(np.sign(x) * round_shift(np.abs(x), times))


def _exp(x: Array) -> Array:
    """exp(x) in Q0, for x ≤ 0 in Q5.

    A quartic about −⅛ covers the last quarter of a unit, and each higher bit of x adds a factor.
    """
    quarters = -1 - (x >> 24)
    d = (x + (quarters << 24) << 5) + _fixed(1 / 8)
    square = _times(d, d)
    tail = _times(_halve(_times(square, square), 2) + _times(square, d), _fixed(1 / 3))
    middle = _fixed(math.exp(-1 / 8))
    result = middle + _times(d + _halve(tail + square, 1), middle)
    for bit in range(7):
        factor = _fixed(math.exp(-(2**bit) / 4))
        result = np.where(quarters >> bit & 1, _times(result, factor), result)
    return np.where(x == 0, INT32_MAX, result)


def _inverse(x: Array) -> Array:
    """1 / x in Q0, for 1 ≤ x < 2 with 31 fractional bits, by three Newton steps in Q2."""
    half = x >> 1
    guess = _fixed(48 / 17, 2) + _times(half, _fixed(-32 / 17, 2))
    for _ in range(3):
        guess = guess + (_times(guess, _fixed(1, 2) - _times(half, guess)) << 2)
    return np.asarray(np.minimum(guess << 1, INT32_MAX))
