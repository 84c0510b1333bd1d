"""Data movement. Transposes, slices, tiles and the like are all one nest of strided loops:

y[n0, n1, …] = x[start + n0·strides[0] + n1·strides[1] + …]      with x and y flat
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, Shape
from capsc.ir.ops.base import op_of
from capsc.ir.ops.integer import IntegerOp


def positions(shape: Shape) -> Array:
    """An array that holds each element's own flat position. Move it as the data would move."""
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class QCopy(IntegerOp):
    shape: tuple[int, ...] = ()
    extents: tuple[int, ...] = (1,)
    strides: tuple[int, ...] = (0,)
    start: int = 0

    @classmethod
    def gathering(cls, index: Array, bits: int) -> Self | None:
        """The copy that gives x.flat[index], if strided loops can."""
        flat = index.ravel().astype(np.int64)
        loops: list[tuple[int, int]] = []
        while len(flat) > 1:
            steps = np.diff(flat)
            breaks = np.flatnonzero(steps != steps[0]) + 1
            extent = int(np.gcd.reduce(breaks, initial=len(flat)))
            if extent == 1:
                return None
            loops.insert(0, (extent, int(steps[0])))
            flat = flat[::extent]
        extents, strides = zip(*loops or [(1, 0)], strict=True)
        return cls(
            shape=index.shape, extents=extents, strides=strides, start=int(flat[0]), bits=bits
        )

    def index(self) -> Array:
        index = np.array(self.start, np.int32)
        for extent, stride in zip(self.extents, self.strides, strict=True):
            index = np.add.outer(index, np.arange(extent, dtype=np.int32) * stride)
        return index.reshape(self.shape)

    def output_shape(self, *inputs: Shape) -> Shape:
        return self.shape

    def run(self, *inputs: Array) -> Array:
        x = np.ascontiguousarray(inputs[0])
        strides = [each * x.itemsize for each in (x[0].size, *self.strides)]
        view = np.ndarray((len(x), *self.extents), x.dtype, x, self.start * x.itemsize, strides)
        return view.copy().reshape(len(x), *self.shape)


def only_moves(node: ir.Node) -> bool:
    """Whether a node of an integer graph rearranges its input, and changes no value."""
    return node.op_type == "Reshape" or isinstance(op_of(node), QCopy)
