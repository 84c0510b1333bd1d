"""Pools that make one pixel, and take their input a row at a time, so that it need not be kept.

The window starts at the image's first pixel and lies wholly on the image.
"""

from dataclasses import dataclass

from capsc.ir.graph import Shape
from capsc.ir.ops.pool import PoolOp, QAveragePool, QMaxPool


@dataclass(frozen=True, eq=False, kw_only=True)
class RunningPoolOp(PoolOp):
    def label(self, *inputs: Shape) -> str:
        return super().label(*inputs).removeprefix("Running")

    def steps(self, *inputs: Shape) -> int:
        return self.size[0]

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        return [range(row, row + 1)]


@dataclass(frozen=True, eq=False, kw_only=True)
class QRunningMaxPool(RunningPoolOp, QMaxPool):
    """The output holds the maxima so far."""


@dataclass(frozen=True, eq=False, kw_only=True)
class QRunningAveragePool(RunningPoolOp, QAveragePool):
    def accumulator_bytes(self, *inputs: Shape) -> int:
        *_, channels = inputs[0]
        return 4 * channels  # an int32 sum for each
