"""Remove the channels between convolutions that make no difference.

A channel is needless if every reader multiplies it by zero, or if it is the same for every input,
as a Relu unit that died in training is: its readers' biases can then carry it. Trained depthwise
networks can be mostly such channels. Changes no bit of any output.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import onnx_ir as ir

from capsc.ir.editing import set_op
from capsc.ir.graph import Array, activations, shape_of
from capsc.ir.ops import IntegerOp, QConv, op_of
from capsc.passes.base import graph_pass
from capsc.passes.invariants import INTEGER, LAID_OUT

CHANNEL_MULTIPLE = 4
"""Kernels take channels four at a time, so removing fewer would save nothing."""


@dataclass
class _Region:
    """Where the channels of one convolution go, until other convolutions mix them."""

    carriers: list[ir.Node]
    """That convolution, then the layers that treat each channel by itself."""
    readers: list[ir.Node] = field(default_factory=list)


@graph_pass(requires=[INTEGER, LAID_OUT], ensures=[INTEGER, LAID_OUT])
def remove_needless_channels(model: ir.Model) -> None:
    """Each removal can free channels before it and after it, so repeat until none is left."""
    while [node for node in model.graph if (region := _region(node)) and _shrink(region)]:
        pass


def sole_readers(model: ir.Model) -> dict[str, str]:
    """By name: the layers that need not compute a channel, once one other layer ignores it."""
    return {
        carrier.name or "": region.readers[0].name or ""
        for node in model.graph
        if (region := _region(node)) and len(region.readers) == 1
        for carrier in region.carriers
    }


def _mixes_channels(op: object) -> bool:
    return isinstance(op, QConv) and op.groups == 1


def _region(source: ir.Node) -> _Region | None:
    if not _mixes_channels(op_of(source)) or len(activations(source)) > 1:
        return None
    region = _Region([source])
    for carrier in region.carriers:
        value = carrier.outputs[0]
        if value.is_graph_output():
            return None
        for node in value.consumers():
            op = op_of(node)
            if len(activations(node)) > 1:
                return None
            if _mixes_channels(op):
                region.readers.append(node)
            elif isinstance(op, IntegerOp) and op.keeping(np.arange(shape_of(value)[-1])):
                region.carriers.append(node)
            else:
                return None
    return region


def _shrink(region: _Region) -> bool:
    levels = _channel_bounds(region)
    needed = np.zeros(shape_of(region.carriers[0].outputs[0])[-1], bool)
    for node in region.readers:
        op, (low, high) = QConv.from_node(node), levels[activations(node)[0]]
        foldable = (low == high) & (max(op.pads) <= 0 or low == op.input_zero_point)
        if op.drop:
            foldable &= low == 0  # the bias is too coarse to carry any other product exactly
        needed |= op.weights.any((0, 1, 2)) & ~foldable
    count = max(-(-int(needed.sum()) // CHANNEL_MULTIPLE), 1) * CHANNEL_MULTIPLE
    if count >= len(needed):
        return False
    kept = np.sort(np.argsort(~needed, kind="stable")[:count])
    for node in region.readers:
        op = QConv.from_node(node)
        constants = levels[activations(node)[0]][0].astype(np.int64)
        constants[kept] = 0
        bias = op.bias + op.weights.sum((1, 2), np.int64) @ constants
        set_op(node, replace(op, weights=op.weights[..., kept], bias=bias.astype(np.int32)))
    for node in region.carriers:
        op_of_node = op_of(node)
        assert isinstance(op_of_node, IntegerOp)
        set_op(node, _keeping(op_of_node, kept))
        node.outputs[0].shape = ir.Shape((*shape_of(node.outputs[0])[:-1], count))
    return True


def _keeping(op: IntegerOp, channels: Array) -> IntegerOp:
    if isinstance(op, QConv) and op.groups == 1:
        return op.with_outputs(channels)
    smaller = op.keeping(channels)
    assert smaller is not None
    return smaller


def _channel_bounds(region: _Region) -> dict[ir.Value, tuple[Array, Array]]:
    """For each tensor, bounds on each channel that hold for every input."""
    levels: dict[ir.Value, tuple[Array, Array]] = {}
    for node in region.carriers:
        op, x = op_of(node), activations(node)[0]
        assert isinstance(op, IntegerOp)
        if x not in levels:
            assert isinstance(op, QConv)
            ends = [op.finish(limit) for limit in op.sum_limits()]
            levels[node.outputs[0]] = np.minimum(*ends), np.maximum(*ends)
            continue
        low, high = levels[x]
        y = op.run(np.broadcast_to(low, (1, *shape_of(x)))).reshape(-1, len(low))
        constant, limits = low == high, np.iinfo(op.dtype)
        if isinstance(op, QConv):
            constant = constant | np.equal(*(op.finish(limit) for limit in op.sum_limits()))
        levels[node.outputs[0]] = (
            np.where(constant, y.min(0), limits.min).astype(op.dtype),
            np.where(constant, y.max(0), limits.max).astype(op.dtype),
        )
    return levels
