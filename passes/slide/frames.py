"""Tensors as sequences of frames, and layers as filters over them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import Array, Shape
from capsc.ir.ops import IntegerOp


@dataclass(frozen=True)
class Frames:
    """A tensor of the whole-window graph, cut into `count` equal frames along `axis`."""

    shape: Shape
    axis: int
    count: int

    @property
    def outer(self) -> int:
        """The separate runs of memory that one frame takes."""
        return math.prod(self.shape[: self.axis])

    @property
    def inner(self) -> int:
        """The values in each of those runs."""
        return math.prod(self.shape[self.axis :]) // self.count

    def shape_of(self, count: int) -> Shape:
        """The shape of so many frames."""
        return tuple(
            size * count // self.count if axis == self.axis else size
            for axis, size in enumerate(self.shape)
        )

    def split(self, array: Array) -> Array:
        """Any number of frames as [outer, frames, inner]."""
        return array.reshape(self.outer, -1, self.inner)

    def take(self, array: Array, frames: range) -> Array:
        taken = self.split(array)[:, np.asarray(frames)]
        return taken.reshape(self.shape_of(len(frames)))

    def is_uniform(self, array: Array) -> bool:
        """Whether an array that broadcasts to the tensor is the same in every frame."""
        split = self.split(np.broadcast_to(array, self.shape))
        return bool((split == split[:, :1]).all())


Restrict = Callable[[range, range], IntegerOp | None]
"""From some output frames and the input frames that they read, the op that makes only those.

None stands for a Reshape."""


@dataclass(frozen=True)
class Filter:
    """Output frame n reads `span` frames of each input, from n · stride − pad."""

    output: Frames
    restrict: Restrict
    stride: int = 1
    pad: int = 0
    span: int = 1
    dilation: int = 1
    """Above 1 if, for a single output frame, the op can do with only the frames under its taps."""

    def reach(self, frames: range) -> range:
        """The input frames under those output frames, padding included."""
        start, last = (n * self.stride - self.pad for n in (frames[0], frames[-1]))
        return range(start, last + self.span)

    def reads(self, frames: range, count: int) -> range:
        """The same with no padding, of an input with `count` frames. At least one."""
        reach = self.reach(frames)
        start = min(max(reach.start, 0), count - 1)
        inside = range(start, max(min(reach.stop, count), start + 1))
        return inside[:: self.dilation] if len(frames) == 1 and inside == reach else inside

    def made_from(self, frames: range) -> range:
        """The output frames that read nothing but those input frames."""
        start = -(-(frames.start + self.pad) // self.stride)
        stop = (frames.stop + self.pad - self.span) // self.stride + 1
        return range(max(start, 0), min(stop, self.output.count))
