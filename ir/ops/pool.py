"""Pooling, on HWC images of 8 or 16 bits. Only the part of a window on the image takes part."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from capsc.ir.arithmetic import requantize
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import RequantizingOp
from capsc.ir.ops.window import WindowOp


@dataclass(frozen=True, eq=False, kw_only=True)
class PoolOp(WindowOp):
    size: tuple[int, ...]
    """The window's height and width."""

    @property
    def window(self) -> Shape:
        return self.size

    def output_shape(self, *inputs: Shape) -> Shape:
        return (1, *self.output_size(inputs[0]), inputs[0][3])

    def keeping(self, channels: Array) -> Self:
        return self

    def taps_within(self, bounds: Shape, image: Shape) -> Array:
        """For each output pixel, how many taps lie within (top, left, bottom, right)."""
        return np.outer(*self.taps_along(bounds, image))

    def taps_along(self, bounds: Shape, image: Shape) -> list[Array]:
        """The two factors of `taps_within`: for each output row, and for each output column."""
        counts = []
        for axis, size in enumerate(self.output_size(image)):
            starts = np.arange(size) * self.strides[axis] - self.pads[axis]
            taps = starts[:, None] + np.arange(self.size[axis]) * self.dilations[axis]
            counts.append(((bounds[axis] <= taps) & (taps < bounds[2 + axis])).sum(1))
        return counts


@dataclass(frozen=True, eq=False, kw_only=True)
class QMaxPool(PoolOp):
    """The output keeps the input's quantization parameters."""

    def run(self, *inputs: Array) -> Array:
        lowest = np.iinfo(inputs[0].dtype).min
        return np.asarray(self.windows(inputs[0], lowest).max((4, 5)))


@dataclass(frozen=True, eq=False, kw_only=True)
class QAveragePool(PoolOp, RequantizingOp):
    """y = requantize(Σ (x − input_zero_point)). The multiplier holds the division.

    The sum fits 32 bits, and the output may have another width than the input.
    """

    input_zero_point: int = 0
    counted: tuple[int, ...] = ()
    """Empty if all windows share one multiplier. Otherwise (top, left, bottom, right) in the
    input's coordinates, and a window with n taps within them takes multiplier[n − 1]."""

    def run(self, *inputs: Array) -> Array:
        x = inputs[0].astype(np.int32) - self.input_zero_point
        sums, multiplier = self.windows(x, 0).sum((4, 5), np.int64), self.multiplier
        if self.counted:
            multiplier = multiplier[self.taps_within(self.counted, x.shape[1:]) - 1, None]
        scaled = requantize(sums, multiplier, self.shift) + self.zero_point
        return np.asarray(np.clip(scaled, self.low, self.high), self.dtype)
