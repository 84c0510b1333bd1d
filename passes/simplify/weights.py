"""Fold scales and shifts into the weights of the convolution or dense layer next to them."""

from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import attributes_of
from capsc.ir.editing import sole_consumer
from capsc.ir.graph import (
    Array,
    Shape,
    activations,
    add_constant,
    constant_of,
    name_of,
    new_value,
    shape_of,
)
from capsc.ir.movement import REORDERINGS, moved_positions
from capsc.ir.quantization import find_qparams, scale_weight_scales
from capsc.ir.rewriting import take_over

_WIDEST_SPREAD = 4
"""The largest ratio of an input channel's factor to the median that `fold_forward` takes.

A filter's weights share one scale, so a ratio of 4 costs the typical weight two bits.
"""


def is_linear(node: ir.Node) -> bool:
    """A Conv or a Gemm whose weights and bias are constants with the output channel first."""
    if node.op_type not in ("Conv", "Gemm"):
        return False
    weights, *bias = (constant_of(value) for value in node.inputs[1:] if value is not None)
    if weights is None or any(b is None or b.shape != weights.shape[:1] for b in bias):
        return False
    return node.op_type == "Conv" or (attributes_of(node) == {"transB": 1} and len(bias) == 1)


def absorb_followers(graph: ir.Graph) -> None:
    """Fold per-channel affine ops into the layer before them, and hoist clamps up to it."""
    for node in list(graph):
        while is_linear(node) and _absorb_next(graph, node):
            pass


def _absorb_next(graph: ir.Graph, layer: ir.Node) -> bool:
    """Fold or hoist the first computation after `layer`, looking through data movement."""
    moves, follower = _path(layer.outputs[0], (*REORDERINGS, "MaxPool", "Slice"))
    if follower is None:
        return False
    changed = [node.outputs[0] for node in (layer, *moves)]
    if follower.op_type in ("Relu", "Clip") and moves and activations(follower) == changed[-1:]:
        hoisted = new_value(f"{name_of(follower.outputs[0])}.early", shape_of(changed[0]))
        hoisted.metadata_props.update(follower.outputs[0].metadata_props)
        inputs = [changed.pop(0), *follower.inputs[1:]]
        clamp = ir.node(follower.op_type, inputs, outputs=[hoisted], name=follower.name)
        graph.insert_after(layer, clamp)
        moves[0].replace_input_with(0, hoisted)
    else:
        terms = affine_terms(follower, changed[-1])
        if terms is None or any(node.op_type == "MaxPool" for node in moves):
            return False
        shape = shape_of(changed[0])
        if (folded := _per_channel(terms, _moved(_channels(shape), moves), shape[1])) is None:
            return False
        (a, b), (weights, bias) = folded, weights_of(layer)
        old = layer.inputs[1]
        set_weights(layer, weights * a.reshape(-1, *[1] * (weights.ndim - 1)), a * bias + b)
        scale_weight_scales(old, layer.inputs[1], a)
    for number, value in enumerate(changed[:-1]):
        value.name = f"{name_of(follower.outputs[0])}.early{number}"
    take_over(follower, changed[-1])
    return True


def fold_forward(node: ir.Node) -> bool:
    """Fold the affine op `node` into the layer after it, and say whether that was possible.

    w · (a·x + b) = (w·a) · x + w·b, unless the layer pads: its zeros would then stand for b.
    """
    moves, layer = _path(node.outputs[0], REORDERINGS)
    if layer is None or not is_linear(layer) or len(activations(node)) != 1:
        return False
    x, shape = activations(node)[0], shape_of(activations(layer)[0])
    if (terms := affine_terms(node, x)) is None:
        return False
    spread = [_moved(np.broadcast_to(term, shape_of(x)), moves) for term in terms]
    if (folded := _per_channel(spread, _channels(shape), shape[1])) is None:
        return False
    same = layer.attributes.get_string("auto_pad", "").startswith("SAME")
    if folded[1].any() and (same or any(layer.attributes.get_ints("pads", []))):
        return False
    if np.abs(folded[0]).max() > _WIDEST_SPREAD * np.median(np.abs(folded[0])):
        return False
    (weights, bias), groups = weights_of(layer), layer.attributes.get_int("group", 1)
    grouped = weights.reshape(groups, len(weights) // groups, weights.shape[1], -1)
    a, b = folded.reshape(2, groups, 1, -1, 1)
    set_weights(
        layer, (grouped * a).reshape(weights.shape), bias + (grouped * b).sum((2, 3)).ravel()
    )
    for move in moves:
        move.outputs[0].name = f"{name_of(move.outputs[0])}.unscaled"
    node.outputs[0].replace_all_uses_with(x)
    assert node.graph is not None
    node.graph.remove(node, safe=True)
    return True


def _path(value: ir.Value, through: tuple[str, ...]) -> tuple[list[ir.Node], ir.Node | None]:
    """The chain of `through` ops from `value`, and the node after it.

    That node is None if a tensor on the way has other readers, or fixed quantization parameters.
    """
    moves: list[ir.Node] = []
    while (reader := sole_consumer(value)) and not find_qparams(value):
        if (
            reader.op_type not in through
            or len(reader.outputs) > 1
            or activations(reader) != [value]
        ):
            return moves, reader
        moves.append(reader)
        value = reader.outputs[0]
    return moves, None


def _moved(array: Array, moves: list[ir.Node]) -> Array:
    for move in moves:
        array = np.asarray(array.ravel()[moved_positions(move)[0]])
    return array


def _channels(shape: Shape) -> Array:
    """The channel of each element of an NC… tensor."""
    return np.broadcast_to(np.arange(shape[1]).reshape(-1, *[1] * (len(shape) - 2)), shape)


def _per_channel(terms: Sequence[Array], channel: Array, count: int) -> Array | None:
    """Each term as `count` values, if it is the same for all elements of one `channel`."""
    folded = np.zeros((2, count))
    for per_channel, term in zip(folded, terms, strict=True):
        spread = np.broadcast_to(term, channel.shape)
        per_channel[channel] = spread
        if not np.isfinite(per_channel).all() or (per_channel[channel] != spread).any():
            return None
    return folded


def affine_terms(node: ir.Node, x: ir.Value) -> tuple[Array, Array] | None:
    """(a, b) if `node` gives a · x + b, with constants that broadcast against x."""
    found = [constant_of(value) for value in node.inputs if value is not x]
    constants = [c.astype(np.float64) for c in found if c is not None]
    if len(constants) != len(node.inputs) - 1 or shape_of(node.outputs[0]) != shape_of(x):
        return None
    one, zero, first = np.ones(()), np.zeros(()), node.inputs[0] is x
    with np.errstate(all="ignore"):
        match node.op_type, constants:
            case "Add", [c]:
                return one, c
            case "Sub", [c]:
                return (one, -c) if first else (-one, c)
            case "Mul", [c]:
                return c, zero
            case "Div", [c] if first:
                return 1 / c, zero
            case "Neg", []:
                return -one, zero
            case "BatchNormalization", [gamma, beta, mean, variance] if first:
                a = gamma / np.sqrt(variance + node.attributes.get_float("epsilon", 1e-5))
                along_channels = (-1, *[1] * (len(shape_of(x)) - 2))
                return a.reshape(along_channels), (beta - a * mean).reshape(along_channels)
    return None


def weights_of(layer: ir.Node) -> tuple[Array, Array]:
    """The weights and bias of a linear layer, which is given a slot for a bias if it has none."""
    layer.resize_inputs(3)
    weights, bias = constant_of(layer.inputs[1]), constant_of(layer.inputs[2])
    assert weights is not None
    return weights, np.zeros(len(weights)) if bias is None else bias


def set_weights(layer: ir.Node, weights: Array, bias: Array) -> None:
    assert layer.graph is not None
    for index, (role, array) in enumerate({"weights": weights, "bias": bias}.items(), 1):
        constant = add_constant(layer.graph, f"{layer.name}.{role}", array.astype(np.float32))
        layer.replace_input_with(index, constant)
