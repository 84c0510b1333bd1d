"""A change of scale, zero point or width:

y = clamp(requantize(x − input_zero_point) + zero_point)
"""

from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import RequantizingOp


@dataclass(frozen=True, eq=False, kw_only=True)
class QRequantize(RequantizingOp):
    input_zero_point: int = 0

    OP_TYPE = "QRescale"
    IN_PLACE = True

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        return [range(row, row + 1)]

    def keeping(self, channels: Array) -> "QRequantize":
        return self

    def run(self, *inputs: Array) -> Array:
        return self.finish(inputs[0].astype(np.int64) - self.input_zero_point)
