"""Conversions between a port's type and the model's int8 or int16, with parameters by channel.

A float32 is taken apart and put together by integer arithmetic on its bits. So every target gives
the same bytes, whether it has a floating-point unit or not.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from capsc.ir.arithmetic import bit_length, round_shift
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import IntegerOp

FIXED_LIMIT = (1 << 30) - 1
"""The largest magnitude of a fixed-point value. The difference of two then fits 32 bits."""
_FRACTION_BITS, _EXPONENT_BIAS, _SPECIAL_EXPONENT = 23, 127, 255
"""Of IEEE 754's binary32. The last marks an infinity or a NaN."""


def shortest_cycle(channel: Array) -> tuple[Array, int]:
    """(cycle, repeat), such that channel.flat[n] = cycle[n // repeat % len(cycle)]."""
    flat = channel.ravel()
    repeat = int(np.gcd.reduce(np.flatnonzero(np.diff(flat)) + 1, initial=len(flat)))
    runs = flat[::repeat]
    lengths = np.flatnonzero(len(runs) % np.arange(1, len(runs) + 1) == 0) + 1
    length = next(n for n in lengths if (runs[n:] == runs[:-n]).all())
    return runs[:length], repeat if length > 1 else 1


@dataclass(frozen=True, eq=False, kw_only=True)
class ConversionOp(IntegerOp):
    """Element n of the flat tensor is in channel n // repeat % len(channels)."""

    channels: Array
    """A row of parameters for each channel."""
    repeat: int = 1

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        return [range(row, row + 1)]

    def channel_of(self, shape: Shape) -> Array:
        """The channel of each element of a tensor."""
        return (np.arange(math.prod(shape)) // self.repeat % len(self.channels)).reshape(shape)

    def assigned(self, channel: Array) -> Self:
        """This op, for a tensor whose elements are in those channels."""
        distinct, same = np.unique(self.channels, axis=0, return_inverse=True)
        cycle, repeat = shortest_cycle(same.ravel()[channel])
        return replace(self, channels=distinct[cycle], repeat=repeat)

    def is_identity(self, input_dtype: np.dtype[Any]) -> bool:
        """Whether it leaves every value as it is."""
        if input_dtype != self.dtype or len(self.channels) > 1:
            return False
        limits = np.iinfo(input_dtype)
        every = np.arange(limits.min, limits.max + 1).astype(input_dtype)[None]
        return np.array_equal(self.run(every), every)

    def _columns(self, x: Array) -> Array:
        """Each parameter, for each element of one sample of `x`."""
        return np.moveaxis(self.channels[self.channel_of(x.shape[1:])], -1, 0).astype(np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class QLookUp(ConversionOp):
    """For int8 or uint8 x. A channel's row has its 256 results, by x's byte read as unsigned."""

    IN_PLACE = True

    def label(self, *inputs: Shape) -> str:
        return "Input"

    def run(self, *inputs: Array) -> Array:
        x = inputs[0]
        return np.asarray(self.channels[self.channel_of(x.shape[1:]), x.astype(np.uint8)])


@dataclass(frozen=True, eq=False, kw_only=True)
class QNormalize(ConversionOp):
    """For x of any port's type. A channel's row is int32 (exponent, centre, multiplier, level):

        fixed = x · 2^exponent, rounded towards 0 and saturated to ±FIXED_LIMIT
        y = saturate(round((fixed − centre) · multiplier / 2^SHIFT) + level)

    NaN counts as 0, and an infinity saturates. |centre| ≤ FIXED_LIMIT.
    """

    IN_PLACE = True
    SHIFT = 24
    """So one step of `fixed` can be up to 128 steps of y."""

    def label(self, *inputs: Shape) -> str:
        return "Input"

    def run(self, *inputs: Array) -> Array:
        exponent, centre, multiplier, level = self._columns(inputs[0])
        with np.errstate(invalid="ignore", over="ignore"):
            scaled = np.ldexp(inputs[0].astype(np.float64), exponent)  # exact
        fixed = np.clip(np.nan_to_num(scaled), -FIXED_LIMIT, FIXED_LIMIT).astype(np.int64)
        return self.saturate(round_shift((fixed - centre) * multiplier, self.SHIFT) + level)


@dataclass(frozen=True, eq=False, kw_only=True)
class QToFloat(ConversionOp):
    """For int8 or int16 x. A channel's row is int32 (exponent, multiplier, offset):

        fixed = round((x − input_zero_point) · multiplier / 2^(2 + x's bits)) + offset
        y = fixed · 2^exponent, rounded to float32 with ties away from 0

    |offset| ≤ FIXED_LIMIT, and the exponent is within EXPONENTS.
    """

    bits: int = 32
    input_zero_point: int = 0
    """Within x's type."""

    EXPONENTS = (1 - _EXPONENT_BIAS, _SPECIAL_EXPONENT - _EXPONENT_BIAS - 32)
    """Between these, any 31-bit magnitude gives a normal, finite float."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32)

    @staticmethod
    def shift(input_bits: int) -> int:
        """It keeps the product's share of `fixed` under 2^29."""
        return input_bits + 2

    def label(self, *inputs: Shape) -> str:
        return "Output"

    def run(self, *inputs: Array) -> Array:
        x = inputs[0]
        exponent, multiplier, offset = self._columns(x)
        product = (x.astype(np.int64) - self.input_zero_point) * multiplier
        fixed = round_shift(product, self.shift(8 * x.itemsize)) + offset
        excess = np.maximum(bit_length(np.abs(fixed)) - (_FRACTION_BITS + 1), 0)
        significand = np.sign(fixed) * round_shift(np.abs(fixed), excess)
        return np.asarray(np.ldexp(significand.astype(np.float64), exponent + excess), np.float32)
