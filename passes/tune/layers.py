"""The layers of a float graph that have weights to round, and the rows of input that these meet."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, activations, constant_of, name_of, shape_of
from capsc.ir.ops import AttentionRouting, DynamicRouting, QConv, op_of
from capsc.passes.quantize.rules.linear import geometry
from capsc.passes.quantize.tuning import layer_name


@dataclass(frozen=True)
class Weighted:
    """A layer seen as a product of its weights with im2col rows of its input."""

    node: ir.Node
    weights: int
    """The number of weights."""
    groups: int
    depth: int
    """The length of an im2col row: the weights of one output."""
    places: int
    """How many rows of input one sample has."""
    rows: Callable[[Array, Array], Array]
    """From one sample of the input, and some of its places, to [groups, places, depth]."""
    units: int
    """How many input channels or capsules it has, if they can be pruned; else 0."""
    unit: str = "channels"

    @property
    def name(self) -> str:
        return layer_name(self.node)

    @property
    def input(self) -> str:
        return name_of(activations(self.node)[0])

    @property
    def is_depthwise(self) -> bool:
        return self.groups > 1 and self.groups == shape_of(activations(self.node)[0])[1]


def weighted_layers(model: ir.Model) -> list[Weighted]:
    found = []
    for node in model.graph:
        weights = constant_of(node.inputs[1]) if len(node.inputs) > 1 else None
        if weights is None or activations(node) != [node.inputs[0]]:
            continue
        if isinstance(op := op_of(node), DynamicRouting | AttentionRouting):
            found.append(_routing(node, op))
        elif node.op_type == "Conv":
            found.append(_conv(node, weights))
        elif node.op_type == "Gemm":
            found.append(_matrix(node, weights.size, weights.shape[1], weights.shape[1]))
    return found


def _matrix(
    node: ir.Node, weights: int, depth: int, units: int, unit: str = "channels"
) -> Weighted:
    def rows(x: Array, places: Array) -> Array:
        return np.asarray(x.reshape(1, -1, depth)[:, places])

    places = math.prod(shape_of(activations(node)[0])) // depth
    return Weighted(node, weights, 1, depth, places, rows, units, unit)


def _routing(node: ir.Node, op: DynamicRouting | AttentionRouting) -> Weighted:
    """In a softmax over the inputs, even a capsule that predicts nothing takes a share."""
    count, _, _, input_size = op.weights.shape
    units = count if count > 1 and op.softmax_over == "outputs" else 0
    return _matrix(node, op.weights.size, count * input_size, units, "capsules")


def _conv(node: ir.Node, weights: Array) -> Weighted:
    groups, depth, none = node.attributes.get_int("group", 1), weights[0].size, np.zeros(0)
    window = np.zeros((1, *(1, *weights.shape[2:])[-2:], 1))
    op = QConv(weights=window, bias=none, multiplier=none, **geometry(node, weights.shape[2:]))

    def rows(x: Array, places: Array) -> Array:
        image = x.reshape(1, 1, x.shape[1], -1, x.shape[-1]).transpose(0, 1, 3, 4, 2)
        windows = op.windows(image, 0)[0, 0]
        chosen = windows[np.divmod(places, windows.shape[1])]
        grouped = chosen.reshape(len(places), window.size, groups, -1).transpose(2, 0, 1, 3)
        return np.asarray(grouped.reshape(groups, len(places), depth))

    places = math.prod(shape_of(node.outputs[0])[2:])
    units = weights.shape[1] if groups == 1 else 0
    return Weighted(node, weights.size, groups, depth, places, rows, units)
