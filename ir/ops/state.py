"""The layers that move values between the arena and the state, which outlives a run.

The first input of each lies in the state. A `StateUpdate` writes its output over that input.
"""

import math
from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import Array, Shape
from capsc.ir.ops.copy import QCopy
from capsc.ir.ops.integer import IntegerOp, RequantizingOp


@dataclass(frozen=True, eq=False, kw_only=True)
class QReadState(IntegerOp):
    """A `QCopy` of three loops, of which the innermost reads consecutive values."""

    shape: tuple[int, ...] = ()
    extents: tuple[int, ...]
    strides: tuple[int, ...]
    start: int = 0

    @classmethod
    def like(cls, copy: QCopy) -> "QReadState | None":
        """The read that gives what `copy` gives, if there is one."""
        spare = 3 - len(copy.extents)
        if spare < 0 or (copy.strides[-1] != 1 and copy.extents[-1] > 1):
            return None
        extents, strides = (1,) * spare + copy.extents, (0,) * spare + copy.strides
        return cls(
            shape=copy.shape, extents=extents, strides=strides, start=copy.start, bits=copy.bits
        )

    def output_shape(self, *inputs: Shape) -> Shape:
        return self.shape

    def run(self, *inputs: Array) -> Array:
        copy = QCopy(shape=self.shape, extents=self.extents, strides=self.strides, start=self.start)
        return copy.run(*inputs)


@dataclass(frozen=True, eq=False, kw_only=True)
class StateUpdate(IntegerOp):
    """Takes a state and new values, and gives the state's next value."""


@dataclass(frozen=True, eq=False, kw_only=True)
class QWriteState(StateUpdate):
    """The new values replace the whole state."""

    def run(self, *inputs: Array) -> Array:
        state, values = inputs
        return values.reshape(state.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class QPushState(StateUpdate):
    """The state is a history of frames along `axis`. New frames push as many old ones out.

    In memory it is a ring buffer, so the frames that stay do not move.
    """

    axis: int
    newest_first: int = 0

    def frame_size(self, state: Shape) -> int:
        """The values from one position along the axis to the next."""
        return math.prod(state[self.axis + 1 :])

    def run(self, *inputs: Array) -> Array:
        state, frames = (np.moveaxis(x, self.axis + 1, 0) for x in inputs)
        count = len(frames)
        parts = [frames, state[:-count]] if self.newest_first else [state[count:], frames]
        return np.moveaxis(np.concatenate(parts), 0, self.axis + 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class QStateFilter(RequantizingOp):
    """One pixel of a depthwise convolution, which reads a history where it lies in the state.

    y[c] = requantize(bias[c] + Σ_t weights[t, c] · x.flat[start + t · stride + c])
    """

    weights: Array
    """int8 [taps, channels]"""
    bias: Array
    """int32 [channels]"""
    start: int = 0
    stride: int = 0

    def label(self, *inputs: Shape) -> str:
        return "DepthwiseConv"

    def output_shape(self, *inputs: Shape) -> Shape:
        return (1, 1, 1, len(self.bias))

    def macs(self, *inputs: Shape) -> int:
        return self.weights.size

    def run(self, *inputs: Array) -> Array:
        taps = QCopy(
            shape=(1, 1, 1, *self.weights.shape),
            extents=self.weights.shape,
            strides=(self.stride, 1),
            start=self.start,
        )
        return self.finish((taps.run(*inputs) * self.weights.astype(np.int64)).sum(-2) + self.bias)
