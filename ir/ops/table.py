"""Any function of one value, by table."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from capsc.ir.arithmetic import bit_length, round_shift
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import IntegerOp


@dataclass(frozen=True, eq=False, kw_only=True)
class TableOp(IntegerOp):
    table: Array

    IN_PLACE = True

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        return [range(row, row + 1)]

    def keeping(self, channels: Array) -> Self:
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class QTable(TableOp):
    """A table of the output's type, with an entry for each value of x's type, lowest first."""

    def run(self, *inputs: Array) -> Array:
        x = inputs[0]
        return np.asarray(self.table[x.astype(np.int32) - np.iinfo(x.dtype).min])


@dataclass(frozen=True, eq=False, kw_only=True)
class QCurve(TableOp):
    """Straight lines between the int16 entries of a table, for int16 x.

    The knots are spaced like floating-point numbers, 2^precision of them to an octave, so roots,
    logarithms and reciprocals keep their accuracy near 0. The table's ends extend for ever.
    """

    precision: int
    origin: int
    """The entry for x = 0, which may lie outside the table."""
    table_shift: int = 0
    """Entries have this many bits below the output's step."""

    @staticmethod
    def knots(precision: int) -> Array:
        """The x of each entry of a whole table, from −32768 to 32768."""
        k = np.arange(((16 - precision) << precision) + 1)
        e = np.maximum((k >> precision) - 1, 0)
        positive = (k - (e << precision)) << e
        return np.concatenate([-positive[:0:-1], positive])

    def run(self, *inputs: Array) -> Array:
        x = inputs[0].astype(np.int64)
        size, sign = np.abs(x), np.where(x < 0, -1, 1)
        e = np.maximum(bit_length(size) - 1 - self.precision, 0)
        entry = self.origin + sign * ((e << self.precision) + (size >> e))
        near, far = (
            self.table.take(k, mode="clip").astype(np.int64) for k in (entry, entry + sign)
        )
        between = near + round_shift((far - near) * (size & ((1 << e) - 1)), e)
        return self.saturate(round_shift(between, self.table_shift))
