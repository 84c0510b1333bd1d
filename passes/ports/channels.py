"""Values that differ from channel to channel: their smallest form, and their calibrated extents."""

from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capsc.ir.data import Samples
from capsc.ir.graph import Array, name_of, shape_of
from capsc.ir.ops.conversions import shortest_cycle
from capsc.passes.quantize.calibrate import observe

Extent = tuple[Array, Array]
"""The least and the greatest value of each element of a tensor."""

FEWEST_SAMPLES = 16
"""With fewer, the extent of a single channel says too little."""
MOST_CHANNELS = 1024
"""A chosen limit: at 16 bytes for each, a port's parameters take up to 16 KB of flash."""


def shrunk(array: Array) -> Array:
    """The smallest array of the same rank that broadcasts to `array`."""
    for axis in range(array.ndim):
        if (array == (first := array.take([0], axis))).all():
            array = first
    return array


def channel_count(gain: Array, offset: Array) -> int:
    """How many sets of parameters a port needs for those terms, in any order of its axes."""
    pairs = np.stack(np.broadcast_arrays(shrunk(gain), shrunk(offset)), -1)
    if sum(size > 1 for size in pairs.shape[:-1]) > 1:
        return max(gain.size, offset.size)
    _, channel = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    return len(shortest_cycle(channel)[0])


def extents(model: ir.Model, samples: Samples, values: Sequence[ir.Value]) -> list[Extent]:
    found = [(np.full(shape_of(v), np.inf), np.full(shape_of(v), -np.inf)) for v in values]
    for seen in observe(model, samples, [name_of(value) for value in values]):
        for value, (low, high) in zip(values, found, strict=True):
            np.minimum(low, seen[name_of(value)], out=low)
            np.maximum(high, seen[name_of(value)], out=high)
    return found
