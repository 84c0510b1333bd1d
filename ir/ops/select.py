"""Gather the runs of `size` values that pruning kept, in order. A run is a capsule or a channel."""

from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import IntegerOp


@dataclass(frozen=True, eq=False, kw_only=True)
class QSelect(IntegerOp):
    kept: Array
    """bool [capsules]"""
    size: int

    IN_PLACE = True

    def output_shape(self, *inputs: Shape) -> Shape:
        return (1, int(self.kept.sum()), self.size)

    def run(self, *inputs: Array) -> Array:
        return np.asarray(inputs[0].reshape(-1, 1, len(self.kept), self.size)[:, :, self.kept])
