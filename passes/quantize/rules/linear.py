"""Rules for convolutions and dense layers."""

from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import onnx_ir as ir

from capsc.ir.arithmetic import quantize_multipliers
from capsc.ir.attributes import constant_input, setting, window_pads
from capsc.ir.builder import qparams
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, Shape, shape_of
from capsc.ir.ops import QConv
from capsc.ir.ops.copy import positions
from capsc.ir.quantization import QuantParams, Scheme
from capsc.passes.quantize.qparams import snap
from capsc.passes.quantize.quantizer import Quantizer, Result, Rule
from capsc.passes.quantize.rounding import prune, round_weights, weight_scales
from capsc.passes.quantize.source import keep_source
from capsc.passes.quantize.tuning import Choice, LayerTuning

TOO_MANY_AXES = "its window has more than three axes."

_FINEST_RATIO = 2**22
"""The most accumulator steps in a bias, or in one step of the output. Finer ones would not show."""
_SUM_BITS = 29
"""Of an int32's 31, one is left for rounding the weights up and one for `keep_source`."""
_FEWEST_SUM_BITS = 16
"""Below this, the layer is refused rather than given useless weights."""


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
    weights, bias = constant_input(node, 1, "weights"), setting(node, 2, "bias")
    settings = geometry(node, weights.shape[2:])
    weights = weights.reshape(*weights.shape[:2], -1, weights.shape[-1]).transpose(0, 2, 3, 1)
    x, result = as_image(q, q.integer(node.inputs[0], 8)), q.result(node)
    groups = node.attributes.get_int("group", 1)
    op = convolution(
        weights, bias, qparams(x), result, q.scheme, q.tuning(node), groups=groups, **settings
    )
    define_image(q, result.value, q.add(node, op, [x], result.qparams))


def _gemm(q: Quantizer, node: ir.Node) -> None:
    weights = constant_input(node, 1, "second input")
    x, result = q.integer(node.inputs[0], 8), q.result(node)
    x = q.transpose(x, (0, 1), (1, 1, *shape_of(x)))
    bias = setting(node, 2, "bias")
    op = convolution(weights[:, None, None], bias, qparams(x), result, q.scheme, q.tuning(node))
    q.define(result.value, q.add(node, op, [x], result.qparams))


def convolution(
    weights: Array,
    bias: Array | None,
    x: QuantParams,
    result: Result,
    scheme: Scheme,
    tuning: LayerTuning | None = None,
    **settings: Any,
) -> QConv:
    """The integer form of [outputs, height, width, inputs] weights, one scale to a channel."""
    layer = tuning or LayerTuning()
    groups, y = settings.get("groups", 1), result.qparams
    real_bias = np.zeros(len(weights)) if bias is None else bias.astype(np.float64)
    rounded = layer.once(
        (x, y, scheme), lambda: _rounded(weights, real_bias, groups, x, y, scheme, layer)
    )
    if layer.choice == Choice():
        rounded = keep_source(result.node, weights, real_bias, x, y, rounded)
    integers, scales, real_bias = rounded
    offsets = np.rint(real_bias / (scales * x.scale)) - x.zero_point * integers.sum((1, 2, 3))
    op = QConv(
        weights=integers,
        weight_bits=layer.choice.bits,
        bias=offsets.astype(np.int32),
        multiplier=np.zeros(1, np.int32),
        input_zero_point=x.zero_point,
        input_bits=None if x.bits == 8 else x.bits,
        **settings,
    )
    return replace(
        op, **result.requantization(scales * x.scale, int(np.abs(op.sum_limits()).max()))
    )


def _rounded(
    weights: Array,
    bias: Array,
    groups: int,
    x: QuantParams,
    y: QuantParams,
    scheme: Scheme,
    layer: LayerTuning,
) -> tuple[Array, Array, Array]:
    """The int8 weights, their scales, and a bias that is corrected for each output's mean error."""
    exact = weights.reshape(groups, len(weights) // groups, -1).astype(np.float64)
    input_rows, bits = layer.input_rows, layer.choice.bits
    centred = None if input_rows is None else input_rows - input_rows.mean(1, keepdims=True)
    channels = np.broadcast_to(np.arange(exact.shape[2]) % weights.shape[3], exact[:, 0].shape)
    kept = prune(exact, channels, layer.choice.pruned, centred)
    rows = kept.reshape(len(weights), -1)
    scales = snap(_safe_scales(weight_scales(rows, bits, scheme), rows, bias, x, y), scheme)
    steps = scales.reshape(groups, -1, 1)
    integers = layer.once(steps.tobytes(), lambda: round_weights(kept, steps, bits, centred))
    if input_rows is not None:
        wanted, got = (
            v.mean(1, np.float64)[:, None]
            for v in (input_rows, x.dequantize(x.quantize(input_rows)))
        )
        bias = bias + (exact * wanted - integers * steps * got).sum(2).ravel()
    return integers.astype(np.int8).reshape(weights.shape), scales, bias


def _safe_scales(scales: Array, rows: Array, bias: Array, x: QuantParams, y: QuantParams) -> Array:
    """Coarsen weight scales until no accumulator can overflow, whatever the input."""
    scales = np.maximum(scales, np.abs(bias) / x.scale / _FINEST_RATIO)
    scales = np.maximum(scales, y.scale / x.scale / _FINEST_RATIO)
    _, shift = quantize_multipliers(scales * x.scale / y.scale)
    largest_sums = x.span * np.abs(rows).sum(1) + np.abs(bias) / x.scale
    return np.asarray(
        np.maximum(scales, largest_sums / 2.0 ** max(_SUM_BITS - shift, _FEWEST_SUM_BITS))
    )


RULES = {
    "Conv": Rule(_conv, note="1-D to 3-D, grouped, dilated, any padding. Constant weights."),
    "Gemm": Rule(_gemm, note="With a second input that is not constant, a MatMul."),
}
