"""Rules for convolutions and dense layers."""

from typing import Any, TypedDict

import onnx_ir as ir

from capsc.ir.attributes import constant_input, setting, window_pads
from capsc.ir.builder import qparams
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, Shape, shape_of
from capsc.ir.ops.copy import positions
from capsc.ir.quantization import find_qparams
from capsc.passes.quantize.convolution import convolution, within_reach
from capsc.passes.quantize.quantizer import Quantizer, Rule

TOO_MANY_AXES = "its window has more than three axes."


class Geometry(TypedDict):
    """The fields of a WindowOp."""

    strides: tuple[int, ...]
    dilations: tuple[int, ...]
    pads: tuple[int, ...]


def geometry(node: ir.Node, window: Shape) -> Geometry:
    """The window of a Conv or a pool, as in two dimensions: a 1-D signal is one row."""
    rank, attributes = len(window), node.attributes
    if rank > 2:
        raise NodeError(node, TOO_MANY_AXES)
    strides = attributes.get_ints("strides", [1] * rank)
    dilations = attributes.get_ints("dilations", [1] * rank)
    pads = window_pads(node, window).ravel().tolist()
    if rank == 1:
        strides, dilations, pads = [1, *strides], [1, *dilations], [0, pads[0], 0, pads[1]]
    return Geometry(strides=tuple(strides), dilations=tuple(dilations), pads=tuple(pads))


def as_image(q: Quantizer, x: ir.Value) -> ir.Value:
    """[1, C, H, W] or [1, C, W] to [1, H, W, C]."""
    shape = shape_of(x)
    return q.transpose(x, (0, *range(2, len(shape)), 1), (1, *(1, *shape[2:])[-2:], shape[1]))


def define_image(q: Quantizer, value: ir.Value, image: ir.Value) -> None:
    """Make an HWC image the integer form of a tensor that has its channels first."""
    q.define(value, image, positions(shape_of(image)).transpose(0, 3, 1, 2))


def _conv(q: Quantizer, node: ir.Node) -> None:
    weights = constant_input(node, 1, "weights")
    settings = geometry(node, weights.shape[2:])
    weights = weights.reshape(*weights.shape[:2], -1, weights.shape[-1]).transpose(0, 2, 3, 1)
    x, groups = as_image(q, q.features(node)), node.attributes.get_int("group", 1)
    define_image(q, *_layer(q, node, x, weights, groups=groups, **settings))


def _gemm(q: Quantizer, node: ir.Node) -> None:
    weights, x = constant_input(node, 1, "second input"), q.features(node)
    x = q.transpose(x, (0, 1), (1, 1, *shape_of(x)))
    q.define(*_layer(q, node, x, weights[:, None, None]))


def _layer(
    q: Quantizer, node: ir.Node, x: ir.Value, weights: Array, **settings: Any
) -> tuple[ir.Value, ir.Value]:
    """The float tensor that the layer gives, after any fused clamp, and its integer form."""
    bias, result = setting(node, 2, "bias"), q.result(node, offset=True)
    is_refined = result.qparams.offset or result.value in q.widths.widened
    if (is_refined or qparams(x).bits > 8) and not find_qparams(result.value):
        result = within_reach(result, weights, qparams(x))
    tuning, wide_weights = q.tuning(node), node in q.widths.weights
    op = convolution(weights, bias, qparams(x), result, q.scheme, tuning, wide_weights, **settings)
    return result.value, q.add(node, op, [x], result.qparams)


RULES = {
    "Conv": Rule(_conv, "either", "1-D to 3-D, grouped, dilated, any padding. Constant weights."),
    "Gemm": Rule(_gemm, "either", "With a second input that is not constant, a MatMul."),
}
