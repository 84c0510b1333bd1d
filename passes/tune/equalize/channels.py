"""Which elements of which tensors can be scaled together, at no cost and with no effect.

Each output of a convolution or a dense layer starts a *channel*. It passes through whatever
commutes with a positive factor, and ends in the weights of other such layers. Channels that are
added are one. A channel that meets anything else is pinned.
"""

from collections.abc import Sequence

import networkx as nx
import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import clamp_of, paddings, reduced_axes, setting
from capsc.ir.editing import sole_consumer
from capsc.ir.graph import Array, activations, shape_of
from capsc.ir.movement import MOVES, moved_positions
from capsc.passes.simplify.volumes import WINDOWED
from capsc.passes.simplify.weights import is_linear

PINNED = 0
"""The channel id of every element that cannot be scaled."""


def channels_of(graph: ir.Graph) -> dict[ir.Value, Array]:
    """For each tensor that has a free channel, the channel of each element, as it broadcasts."""
    walk = _Walk()
    for node in graph:
        walk.visit(node)
    walk.pin(graph.outputs)
    names = np.arange(walk.count)
    for members in walk.sets.to_sets():
        names[list(members)] = min(members)
    return {value: names[ids] for value, ids in walk.ids.items() if names[ids].any()}


def has_ceiling(node: ir.Node) -> bool:
    """Whether it is a Relu6, or the like, that the layer before it will fuse."""
    x, limits = activations(node)[0], clamp_of(node)
    layer = x.producer()
    fused = layer is not None and is_linear(layer) and sole_consumer(x) is node
    return node.op_type == "Clip" and fused and limits is not None and limits[0] == 0 < limits[1]


def _compact(ids: Array) -> Array:
    for axis in range(ids.ndim):
        if ((first := ids.take([0], axis)) == ids).all():
            ids = first
    return ids


class _Walk:
    def __init__(self) -> None:
        self.ids: dict[ir.Value, Array] = {}
        self.sets, self.count = nx.utils.UnionFind(), PINNED + 1

    def of(self, value: ir.Value) -> Array:
        return self.ids.get(value, np.full([1] * len(shape_of(value)), PINNED))

    def whole(self, value: ir.Value) -> Array:
        return np.broadcast_to(self.of(value), shape_of(value))

    def pin(self, values: Sequence[ir.Value]) -> None:
        for value in values:
            self.sets.union(PINNED, *np.unique(self.of(value)).tolist())

    def is_even_along(self, value: ir.Value, axes: Sequence[int]) -> bool:
        return all(self.of(value).shape[axis] == 1 for axis in axes)

    def visit(self, node: ir.Node) -> None:
        inputs, y = activations(node), node.outputs[0]
        if is_linear(node):
            shape = shape_of(y)
            if not self.is_even_along(inputs[0], [0, *range(2, len(shape))]):
                self.pin(inputs)
            self.ids[y] = self.count + np.arange(shape[1]).reshape(1, -1, *[1] * (len(shape) - 2))
            self.count += shape[1]
        elif not any(x in self.ids for x in inputs):
            return
        elif node.op_type in MOVES and len(inputs) == 1:
            for value, index in zip(node.outputs, moved_positions(node), strict=True):
                if index.size:
                    self.ids[value] = _compact(np.asarray(self.whole(inputs[0]).ravel()[index]))
        elif (ids := self._passed_on(node)) is not None:
            self.ids[y] = _compact(ids)
        else:
            self.pin(inputs)

    def _passed_on(self, node: ir.Node) -> Array | None:
        inputs, shape = activations(node), shape_of(node.outputs[0])
        x, op_type = inputs[0], node.op_type
        if op_type == "Concat":
            parts = [self.whole(value) for value in node.inputs if value is not None]
            return np.concatenate(parts, node.attributes.get_int("axis", 0))
        if op_type in ("Add", "Sub") and len(inputs) == 2:
            both = np.stack(np.broadcast_arrays(*map(self.of, inputs)))
            for pair in np.unique(both.reshape(2, -1), axis=1).T.tolist():
                self.sets.union(*pair)
            return np.asarray(both[0])
        if op_type == "Mul" and len(inputs) == 2:  # a gate
            x, gate = inputs if x in self.ids and shape_of(x) == shape else inputs[::-1]
            self.pin([gate])
            return self.of(x) if shape_of(x) == shape else None
        if inputs != [node.inputs[0]] or (axes := _mixed_axes(node)) is None:
            return None
        if not self.is_even_along(x, axes):
            return None
        return self.of(x) if len(shape) == len(shape_of(x)) else self.of(x).squeeze(tuple(axes))


def _mixed_axes(node: ir.Node) -> Sequence[int] | None:
    """The axes along which `node` mixes its input, if f(s · x) = s · f(x) for all s > 0."""
    before, after = shape_of(activations(node)[0]), shape_of(node.outputs[0])
    match node.op_type:
        case "LeakyRelu" | "PRelu" | "Relu":
            return []
        case "Clip" if has_ceiling(node):
            return []
        case "ReduceMax" | "ReduceMean" | "ReduceSum":
            return reduced_axes(node)
        case "Pad" if (fill := setting(node, 2, "value")) is None or not fill.any():
            return np.flatnonzero(paddings(node).any(1)).tolist()
        case "Resize":
            return [axis for axis in range(len(before)) if before[axis] != after[axis]]
    return range(2, len(before)) if node.op_type in WINDOWED else None
