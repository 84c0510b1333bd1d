"""Let a convolution take no more out of a history than it needs. Changes no bit of any output.

A depthwise layer with one output pixel reads the ring where it lies. A dilated layer with one
output row gets only the rows under its taps.
"""

import math
from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.ir.editing import remove_unused, set_op, sole_consumer
from capsc.ir.graph import Array, activations, shape_of
from capsc.ir.ops import QConv, QCopy, QPushState, QReadState, QStateFilter, op_of
from capsc.ir.ops.copy import positions
from capsc.ir.plan import storage_of
from capsc.passes.base import graph_pass
from capsc.passes.invariants import INTEGER, LAID_OUT


@graph_pass(requires=[INTEGER, LAID_OUT], ensures=[INTEGER, LAID_OUT])
def narrow_reads(model: ir.Model, in_place: bool) -> None:
    """`in_place` says whether the backend wants `QStateFilter` layers."""
    for node in list(model.graph):
        if not isinstance(conv := op_of(node), QConv):
            continue
        image = activations(node)[0]
        reader = storage_of(image).producer()
        if reader is None or not isinstance(read := op_of(reader), QReadState):
            continue
        stored = activations(reader)[0]
        index = read.run(positions(shape_of(stored))[None]).reshape(shape_of(image))
        if in_place and (op := _as_filter(conv, index, stored)):
            node.replace_input_with(0, stored)
            node.op_type = op.OP_TYPE
            set_op(node, op)
            remove_unused(model.graph)
        elif sole_consumer(reader.outputs[0]) is node:
            _skip_rows(reader, node, conv, index)


def _as_filter(conv: QConv, index: Array, stored: ir.Value) -> QStateFilter | None:
    """`index` says where each value of the layer's input lies in `stored`."""
    if not conv.is_depthwise or conv.weight_bits != 8 or conv.drop or max(conv.pads) > 0:
        return None
    if conv.output_size(index.shape) != (1, 1):
        return None
    channels = len(conv.weights)
    taps = conv.windows(index[None], 0).reshape(-1, channels)
    start, stride = int(taps[0, 0]), int(taps[-1, 0] - taps[0, 0]) // max(len(taps) - 1, 1)
    regular = start + np.add.outer(np.arange(len(taps)) * stride, np.arange(channels))
    block = _unbroken_size(stored)
    if stride < 0 or (taps != regular).any() or np.ptp(taps // block, axis=1).any():
        return None
    return QStateFilter(
        weights=np.ascontiguousarray(conv.weights.reshape(channels, -1).T),
        bias=conv.bias,
        start=start,
        stride=stride,
        multiplier=np.broadcast_to(conv.multiplier, channels).copy(),
        shift=conv.shift,
        zero_point=conv.zero_point,
        low=conv.low,
        high=conv.high,
        bits=conv.bits,
    )


def _unbroken_size(stored: ir.Value) -> int:
    """A ring rotates by whole frames, so its end never falls within one."""
    push, shape = op_of(stored.producer()), shape_of(stored)
    return push.frame_size(shape) if isinstance(push, QPushState) else math.prod(shape)


def _skip_rows(reader: ir.Node, node: ir.Node, conv: QConv, index: Array) -> None:
    top, left, bottom, right = conv.pads
    if conv.dilations[0] == 1 or max(top, bottom) > 0 or conv.output_size(index.shape)[0] > 1:
        return
    rows = index[:, -top :: conv.dilations[0]][:, : conv.window[0]]
    copy = QCopy.gathering(rows, conv.input_bits or 8)
    if copy and (read := QReadState.like(copy)):
        set_op(reader, read)
        reader.outputs[0].shape = ir.Shape(rows.shape)
        set_op(node, replace(conv, dilations=(1, conv.dilations[1]), pads=(0, left, 0, right)))
