"""What every integer op offers: its reference kernel, and its memory access pattern."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from capsc.ir.arithmetic import INT32_MAX, requantize
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.base import Op


def row_count(shape: Shape) -> int:
    """An image, [1, H, W, C], is stored as H rows. Any other tensor is one row."""
    return shape[1] if len(shape) == 4 and shape[0] == 1 else 1


@dataclass(frozen=True, eq=False, kw_only=True)
class IntegerOp(Op):
    bits: int = 8
    """The width of the first output."""

    IN_PLACE: ClassVar[bool] = False
    """Whether its kernels go through the first input and the output in step, reading before they
    write, so that the output may start at or below an input that is no narrower."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f"int{self.bits}")

    def run(self, *inputs: Array) -> Array:
        """The reference kernel. Every array has an extra, leading axis of samples."""
        raise NotImplementedError

    def run_all(self, *inputs: Array) -> list[Array]:
        """The reference kernel's result for each output. An op with several overrides this."""
        return [self.run(*inputs)]

    def label(self, *inputs: Shape) -> str:
        """What reports call this layer."""
        return self.OP_TYPE.removeprefix("Q")

    def macs(self, *inputs: Shape) -> int:
        """The multiply-accumulates of one inference."""
        return 0

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        """The rows of each input that one row of the output needs.

        None means that the op makes its whole output at once, from whole inputs.
        """
        return None

    def steps(self, *inputs: Shape) -> int:
        """How many kernel calls an op that works by rows takes.

        Each output has either a row for each step, or one row that every step may update.
        """
        return row_count(self.output_shapes(*inputs)[0])

    def accumulator_bytes(self, *inputs: Shape) -> int:
        """The size of the partial results that it keeps from its first step to its last."""
        return 0

    def keeping(self, channels: Array) -> "IntegerOp | None":
        """This op restricted to `channels`, for pruning. None if it mixes channels."""
        return None

    def saturate(self, x: Array) -> Array:
        limits = np.iinfo(self.dtype)
        return np.asarray(np.clip(x, limits.min, limits.max), self.dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class RequantizingOp(IntegerOp):
    """An op that ends with y = clamp(requantize(sum) + zero_point, low, high).

    A fused Relu or Clip is nothing but `low` and `high`.
    """

    multiplier: Array
    """int32: one for each channel of the last axis, or one for all."""
    shift: int = 0
    zero_point: int = 0
    low: int = -128
    high: int = 127

    def finish(self, sums: Array) -> Array:
        """Requantize and clamp the accumulators."""
        scaled = requantize(sums, self.multiplier, self.shift) + self.zero_point
        return np.asarray(np.clip(scaled, self.low, self.high), self.dtype)

    def finish_saturating(self, sums: Array) -> Array:
        """`finish`, for sums that might overflow in its left shift, and so are saturated first.

        That changes no result: a sum so large is far beyond the clamp either way.
        """
        limit = INT32_MAX >> self.shift
        return self.finish(np.clip(sums, -limit, limit))
