"""Each op as a filter along time. A rule gives the `Filter`, or else says why there is none."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Shape, shape_of
from capsc.ir.ops import (
    BroadcastOp,
    ConversionOp,
    IntegerOp,
    QAdd,
    QAveragePool,
    QConcat,
    QCopy,
    QReduce,
    QRequantize,
    QResample,
    QSoftmax,
    QSquash,
    RequantizingOp,
    WindowOp,
    op_of,
)
from capsc.ir.ops.copy import positions
from capsc.ir.ops.resample import ONE
from capsc.ir.ops.table import TableOp
from capsc.passes.slide.frames import Filter, Frames

WHOLE_WINDOW = "it reads the whole window at once"
_VARIES = "its constants differ from frame to frame"
_REORDERS = "it does not keep the frames in order"


def filter_of(node: ir.Node, x: Frames) -> Filter | str:
    """`x` is the node's first input. Any others have as many frames, along the same axis."""
    op, shape = op_of(node), shape_of(node.outputs[0])
    if op is None:
        return _reshape(x, shape)
    rule = next((rule for kind, rule in _RULES.items() if isinstance(op, kind)), None)
    return rule(op, x, shape) if rule else "capsc runs this kind of layer only on a whole window"


def _reshape(x: Frames, shape: Shape) -> Filter | str:
    for axis, size in enumerate(shape):
        if math.prod(shape[:axis]) == x.outer and size % x.count == 0:
            return Filter(Frames(shape, axis, x.count), lambda made, read: None)
    return WHOLE_WINDOW


def _frame_by_frame(op: IntegerOp, x: Frames, shape: Shape) -> Filter | str:
    output = replace(x, shape=shape)
    if isinstance(op, RequantizingOp) and op.multiplier.size > 1 and x.axis == len(shape) - 1:
        return _VARIES
    return Filter(output, lambda made, read: op)


def _runs(op: QSoftmax | QSquash, x: Frames, shape: Shape) -> Filter | str:
    return WHOLE_WINDOW if x.inner % op.size else _frame_by_frame(op, x, shape)


def _concat(op: QConcat, x: Frames, shape: Shape) -> Filter | str:
    return "it joins tensors along time" if op.axis == x.axis else _frame_by_frame(op, x, shape)


def _broadcast(op: BroadcastOp, x: Frames, shape: Shape) -> Filter | str:
    if shape[x.axis] != x.shape[x.axis] or (isinstance(op, QReduce) and x.axis in op.axes):
        return WHOLE_WINDOW
    if op.constant is not None and op.constant.shape[x.axis] > 1:
        first = op.constant.take([0], x.axis)
        if (op.constant != first).any():
            return _VARIES
        op = replace(op, constant=first)
    return _frame_by_frame(op, x, shape)


def _conversion(op: ConversionOp, x: Frames, shape: Shape) -> Filter | str:
    channel = op.channel_of(shape)
    if not x.is_uniform(channel):
        return _VARIES
    return Filter(x, lambda made, read: op.assigned(x.take(channel, made)))


def _image_axis(x: Frames) -> int | None:
    """0 if the frames are the rows of an image, and 1 if they are its columns."""
    return x.axis - 1 if x.axis in (1, 2) and x.shape[x.axis] == x.count else None


def _with(values: tuple[int, ...], changes: dict[int, int]) -> tuple[int, ...]:
    return tuple(changes.get(number, value) for number, value in enumerate(values))


def _window(op: WindowOp, x: Frames, shape: Shape) -> Filter | str:
    if (axis := _image_axis(x)) is None:
        return WHOLE_WINDOW
    if max(op.pads[axis], op.pads[2 + axis]) >= op.span(axis):
        return "some of its windows hold nothing but padding"
    counted = op.counted if isinstance(op, QAveragePool) else ()

    def restrict(made: range, read: range) -> IntegerOp:
        reach = found.reach(made)
        pads = {axis: read[0] - reach[0], 2 + axis: reach[-1] - read[-1]}
        changes: dict[str, Any] = {"pads": _with(op.pads, pads)}
        if read.step > 1:
            changes["dilations"] = _with(op.dilations, {axis: 1})
        if len(made) == 1:
            changes["strides"] = _with(op.strides, {axis: 1})
        if counted:
            first, end = max(counted[axis], reach.start), min(counted[2 + axis], reach.stop)
            changes["counted"] = _with(counted, {axis: first - read[0], 2 + axis: end - read[0]})
        return replace(op, **changes)

    output, dilation = Frames(shape, x.axis, shape[x.axis]), 1 if counted else op.dilations[axis]
    found = Filter(output, restrict, op.strides[axis], op.pads[axis], op.span(axis), dilation)
    return found


def _resample(op: QResample, x: Frames, shape: Shape) -> Filter | str:
    """Along time, it may crop, and pad with a constant."""
    if (axis := _image_axis(x)) is None:
        return WHOLE_WINDOW
    field = ("rows", "columns")[axis]
    places = getattr(op, field)
    pad = int(np.argmax(places >= 0)) - int(places[np.argmax(places >= 0)]) // ONE
    frames = np.arange(len(places)) - pad
    inside = (frames >= 0) & (frames < x.count)
    if (np.maximum(places, -1) != np.where(inside, frames * ONE, -1)).any():
        return _REORDERS

    def restrict(made: range, read: range) -> IntegerOp:
        own = places[made.start : made.stop]
        return replace(op, **{field: np.where(own < 0, own, own - read.start * ONE)})

    return Filter(Frames(shape, x.axis, len(places)), restrict, pad=pad)


def _copy(op: QCopy, x: Frames, shape: Shape) -> Filter | str:
    """It may take any evenly spaced frames, if it takes the same values from each."""
    index = op.index()
    times = index // x.inner % x.count
    taken = np.unique(times)
    count, first = len(taken), int(taken[0])
    stride = int(taken[1]) - first if count > 1 else 1
    axis = next((a for a in range(index.ndim) if np.diff(times, axis=a).any()), 0)
    output = Frames(shape, axis, count)
    if count > 1 and shape[axis] % count:
        return _REORDERS
    advance = np.arange(count)[:, None] * stride
    if (output.split(times) != first + advance).any():
        return _REORDERS
    if np.ptp(output.split(index) - advance * x.inner, axis=1).any():
        return _REORDERS

    def restrict(made: range, read: range) -> IntegerOp | None:
        outer, time, inner = np.unravel_index(output.take(index, made), (x.outer, x.count, x.inner))
        given = x.split(positions(x.shape_of(len(read))))
        wanted = given[outer, time - read.start, inner]
        if np.array_equal(wanted.ravel(), given.ravel()):
            return None
        copy = QCopy.gathering(wanted, op.bits)
        assert copy is not None, "the same loops serve for fewer frames"
        return copy

    return Filter(output, restrict, stride, -first)


_RULES: dict[type[IntegerOp], Callable[[Any, Frames, Shape], Filter | str]] = {
    BroadcastOp: _broadcast,
    ConversionOp: _conversion,
    QAdd: _frame_by_frame,
    QConcat: _concat,
    QCopy: _copy,
    QRequantize: _frame_by_frame,
    QResample: _resample,
    QSoftmax: _runs,
    QSquash: _runs,
    TableOp: _frame_by_frame,
    WindowOp: _window,
}
