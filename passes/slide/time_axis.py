"""The axes of a float model's input along which its convolutions and pools move.

Each axis of each tensor is labelled with a stride in the flat input, or 0 if it follows none.
"""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import window_pads
from capsc.ir.graph import Shape, activations, shape_of
from capsc.ir.movement import moved_labels, only_moves

_WINDOW_OPS = ("AveragePool", "Conv", "MaxPool")


@dataclass(frozen=True)
class TimeAxis:
    axis: int
    frames: int
    is_padded: bool = False
    """Whether the first window that moves along it runs past its end."""


def time_axes(graph: ir.Graph) -> list[TimeAxis]:
    """The candidates for the first input, the likeliest first.

    An axis that can be streamed comes before one that is padded. Then, with the channels last, time
    is by custom the first axis. With the channels first there is no custom, and the longer wins.
    """
    shape = shape_of(graph.inputs[0])
    found: dict[int, TimeAxis] = {}
    for stride, is_padded in sorted(_window_strides(graph).items(), reverse=True):
        axis = next(a for a in range(len(shape)) if math.prod(shape[a + 1 :]) <= stride)
        is_in_rows = shape[axis] == math.prod(shape) and shape[axis] % stride == 0
        frames = shape[axis] // stride if is_in_rows else shape[axis]
        found.setdefault(axis, TimeAxis(axis, frames, is_padded))
    channels_first = len(shape) == 4 and 1 not in found
    return sorted(found.values(), key=lambda x: (x.is_padded, -x.frames * channels_first, x.axis))


def _window_strides(graph: ir.Graph) -> dict[int, bool]:
    """The labels of the axes that windows move along, each with its `TimeAxis.is_padded`."""
    shape = shape_of(source := graph.inputs[0])
    labels = {source: [math.prod(shape[a + 1 :]) * (size > 1) for a, size in enumerate(shape)]}
    found: dict[int, bool] = {}
    for node in graph:
        x = next((value for value in activations(node) if value in labels), None)
        if x is None or not all(y.shape is not None and y.shape.is_static() for y in node.outputs):
            continue
        if node.op_type in _WINDOW_OPS:
            found = _moving(node, labels[x]) | found
            labels[node.outputs[0]] = [0, 0, *labels[x][2:]]
        elif only_moves(node) and len(activations(node)) == 1 and node.op_type != "Concat":
            labels |= _moved(node, shape_of(x), labels[x])
        else:
            labels |= {y: labels[x] for y in node.outputs if len(shape_of(y)) == len(labels[x])}
    return {stride: is_padded for stride, is_padded in found.items() if stride < math.prod(shape)}


def _moving(node: ir.Node, strides: list[int]) -> dict[int, bool]:
    weights = node.inputs[1] if node.op_type == "Conv" else None
    window = shape_of(weights)[2:] if weights else tuple(node.attributes["kernel_shape"].as_ints())
    ends, places = window_pads(node, window)[1], shape_of(node.outputs[0])[2:]
    return {
        stride: bool(pad > 0)
        for stride, taps, count, pad in zip(strides[2:], window, places, ends, strict=True)
        if stride and taps > 1 and count > 1
    }


def _moved(node: ir.Node, shape: Shape, strides: list[int]) -> dict[ir.Value, list[int]]:
    places = np.asarray(np.tensordot(np.array(strides, np.int64), np.indices(shape), 1))
    return {
        y: [
            abs(int(np.diff(np.moveaxis(moved, axis, -1).flat[:2])[0])) if size > 1 else 0
            for axis, size in enumerate(moved.shape)
        ]
        for y, moved in zip(node.outputs, moved_labels(node, [places]), strict=True)
        if moved.size
    }
