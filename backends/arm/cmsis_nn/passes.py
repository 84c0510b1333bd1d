"""Fitting a model to CMSIS-NN's s8 kernels: its widths before quantization, its rounding after."""

import math
from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.backends.arm.cmsis_nn import coverage
from capsc.ir.arithmetic import quantize_multipliers
from capsc.ir.attributes import clamp_of
from capsc.ir.builder import qparams
from capsc.ir.editing import remove_unused, set_op, sole_consumer
from capsc.ir.graph import activations, name_of, new_value, shape_of
from capsc.ir.movement import REORDERINGS
from capsc.ir.ops import (
    CmsisAveragePool,
    CmsisSoftmax,
    IntegerOp,
    QAdd,
    QAveragePool,
    QConv,
    QRequantize,
    QSoftmax,
    RequantizingOp,
    WindowOp,
)
from capsc.ir.ops.cmsis_nn import PROBABILITIES
from capsc.ir.plan import Layer, layers_of
from capsc.ir.quantization import QuantParams, Ranges, Scheme, find_qparams, set_qparams
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT, INTEGER, LAID_OUT, SIMPLIFIED
from capsc.passes.quantize import widened
from capsc.passes.quantize.qparams import choose_qparams

_LONGEST_SOFTMAX = 255
"""Beyond this, the library's last shift can reach the width of a word."""
_COARSEST_MEAN = 8
"""The library's mean has its input's step. This is how many of the output's steps that may be."""


@graph_pass(requires=[FLOAT, SIMPLIFIED], ensures=[FLOAT, SIMPLIFIED])
def narrow(model: ir.Model, ranges: Ranges, scheme: Scheme) -> None:
    """Hold to int8 the tensors that the library must see, where they would otherwise be int16."""
    wide = widened(model)

    def fix(value: ir.Value) -> None:
        if value in wide and name_of(value) in ranges:
            set_qparams(value, choose_qparams(ranges[name_of(value)], 8, scheme))
            wide.remove(value)

    for node in model.graph:
        inputs, result = activations(node), _clamped(node.outputs[0])
        if node.op_type in ("Conv", "Gemm"):
            fix(result)
        elif node.op_type in ("Add", "Sub") and len(inputs) == 2:
            if shape_of(inputs[0]) == shape_of(inputs[1]) and wide.isdisjoint(map(_source, inputs)):
                fix(result)
        elif _is_short_softmax(node) and result not in wide:
            fix(_source(inputs[0]))
            if scheme == "affine" and not find_qparams(result):
                set_qparams(result, PROBABILITIES)


def _is_short_softmax(node: ir.Node) -> bool:
    if node.op_type != "Softmax":
        return False
    return shape_of(node.outputs[0])[node.attributes.get_int("axis", -1)] <= _LONGEST_SOFTMAX


def _clamped(value: ir.Value) -> ir.Value:
    while not find_qparams(value) and (follower := sole_consumer(value)) and clamp_of(follower):
        value = follower.outputs[0]
    return value


def _source(value: ir.Value) -> ir.Value:
    while (producer := value.producer()) and producer.op_type in REORDERINGS:
        value = activations(producer)[0]
    return value


@graph_pass(requires=[INTEGER, LAID_OUT], ensures=[INTEGER, LAID_OUT])
def round_as_library(model: ir.Model) -> None:
    """Rewrite the library's layers so that their reference rounds as the library does."""
    for layer in layers_of(model.graph):
        op = layer.op
        if isinstance(op, QConv | QAdd) and coverage.takes(layer):
            set_op(layer.node, replace(op, multiplier=coverage.representable(op)))
        elif isinstance(op, QAveragePool) and coverage.takes_pool(layer, op):
            _average(layer, op)
        elif isinstance(op, QSoftmax):
            _softmax(layer, op)
    remove_unused(model.graph)


def call_at_once(model: ir.Model, at_once: bool) -> None:
    """One call for a whole layer is quickest. One for each row lets layers stream, in less RAM."""
    for layer in layers_of(model.graph):
        if isinstance(layer.op, WindowOp) and coverage.takes(layer):
            set_op(layer.node, replace(layer.op, at_once=1 if at_once else None))


def _average(layer: Layer, op: QAveragePool) -> None:
    x, y, image = qparams(layer.inputs[0]), qparams(layer.output), layer.input_shapes[0]
    taps = op.taps_within((0, 0, *image[1:3]), image)
    multiplier = op.multiplier[op.taps_within(op.counted, image) - 1 if op.counted else 0]
    gain = multiplier * 2.0 ** (op.shift - 32) * taps * y.scale / x.scale
    coarse = x.scale > _COARSEST_MEAN * y.scale * 2 ** (y.bits - 8)
    if np.allclose(gain, 1, rtol=1e-4) and x.bits == 8 and not coarse and (x == y or not x.offset):
        mean = CmsisAveragePool(size=op.size, strides=op.strides, pads=op.pads)
        _substitute(layer, op, replace(mean, low=op.low, high=op.high) if x == y else mean, x)


def _softmax(layer: Layer, op: QSoftmax) -> None:
    x = qparams(layer.inputs[0])
    fraction, shift = math.frexp(x.scale * 2**26)
    if x.bits == op.bits == 8 and not op.log and op.size <= _LONGEST_SOFTMAX and 0 < shift <= 30:
        softmax = CmsisSoftmax(size=op.size, multiplier=int(fraction * 2**31), shift=shift)
        _substitute(layer, op, softmax, PROBABILITIES, clamps=(op.low, op.high) != (-128, 127))


def _substitute(
    layer: Layer, old: RequantizingOp, new: IntegerOp, params: QuantParams, clamps: bool = False
) -> None:
    """Put in an op whose result has `params`, and requantize that if the layer needs others."""
    graph, output, wanted = layer.node.graph, layer.output, qparams(layer.output)
    assert graph is not None
    result = new_value(name_of(output), shape_of(output), wanted.dtype)
    result.metadata_props.update(output.metadata_props)
    if params == wanted and not clamps:
        nodes = [new.to_node(graph, layer.inputs, result, layer.name)]
    else:
        between = new_value(f"{output.name}.cmsis", shape_of(output), params.dtype)
        set_qparams(between, params)
        multiplier, shift = quantize_multipliers(np.array([params.scale / wanted.scale]))
        limits = {field: getattr(old, field) for field in ("zero_point", "low", "high", "bits")}
        requantized = QRequantize(
            multiplier=multiplier, shift=shift, input_zero_point=params.zero_point, **limits
        )
        nodes = [new.to_node(graph, layer.inputs, between, layer.name)]
        nodes.append(requantized.to_node(graph, [between], result, f"{layer.name}.requantize"))
    graph.insert_after(layer.node, nodes)
    output.replace_all_uses_with(result, replace_graph_outputs=True)
