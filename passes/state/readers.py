"""Let a convolution take no more out of a history than it needs. Changes no bit of any output.

A depthwise layer with one output pixel reads the ring where it lies. A dilated layer with one
position in time gets only the frames under its taps.
"""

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
from capsc.passes.state.place import Editor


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
        if not isinstance(op_of(stored.producer()), QPushState):
            continue  # its update may come before this layer
        if in_place and (op := _as_filter(conv, index, stored)):
            node.replace_input_with(0, stored)
            node.op_type = op.OP_TYPE
            set_op(node, op)
        elif _is_private(image):
            _skip_frames(node, conv, index, stored)
        remove_unused(model.graph)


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
    # A ring rotates by whole frames, so its end never falls within one.
    push = stored.producer()
    assert push is not None
    block = QPushState.from_node(push).frame_size(shape_of(stored))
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


def _is_private(image: ir.Value) -> bool:
    """Whether one layer alone uses it, and the read of which it may be a Reshape."""
    while (node := image.producer()) and sole_consumer(image) and node.op_type == "Reshape":
        image = activations(node)[0]
    return bool(sole_consumer(image))


def _skip_frames(node: ir.Node, conv: QConv, index: Array, stored: ir.Value) -> None:
    """Along each dilated axis on which the layer has one position, read only what its taps meet."""
    dilations, pads = list(conv.dilations), list(conv.pads)
    for axis, size in enumerate(conv.output_size(index.shape)):
        if size == 1 and dilations[axis] > 1 and max(pads[axis::2]) <= 0:
            taps = np.arange(conv.window[axis]) * dilations[axis] - pads[axis]
            index, dilations[axis], pads[axis::2] = index.take(taps, axis + 1), 1, (0, 0)
    copy = QCopy.gathering(index, conv.input_bits or 8)
    if tuple(dilations) != conv.dilations and copy and (read := QReadState.like(copy)):
        assert node.graph is not None
        node.replace_input_with(
            0, Editor(node.graph, node).add(read, [stored], f"{node.name}.taps")
        )
        set_op(node, replace(conv, dilations=tuple(dilations), pads=tuple(pads)))
