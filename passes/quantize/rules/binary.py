"""Rules for element-wise arithmetic between two tensors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import reduced_axes
from capsc.ir.editing import sole_consumer
from capsc.ir.errors import NodeError
from capsc.ir.graph import constant_of, shape_of
from capsc.ir.ops import QAdd, QBinary
from capsc.ir.ops.broadcast import Function
from capsc.ir.quantization import find_qparams
from capsc.passes.quantize.qparams import snap
from capsc.passes.quantize.quantizer import Quantizer, Result, Rule
from capsc.passes.quantize.rules.moves import constant_tensor
from capsc.passes.quantize.rules.operands import (
    Operand,
    constant_operand,
    constant_qparams,
    operand,
    split,
    with_rank,
)
from capsc.passes.quantize.rules.reductions import reduce

_QADD_WEIGHT = 1 << 14
"""The weight of a QAdd's coarser operand: the largest power of two in an int16."""
_QADD_SCALE_RATIO = 1e3
"""With an input that much coarser than the output, a QAdd's shifted sum nears 32 bits."""
_LARGEST_TERM = (1 << 30) - (1 << 16)
"""Two such terms fit 32 bits, with room for rounding the weight of a 16-bit operand."""
_FARTHEST = 1 << 17
"""In steps: an operand whose zero point moved further would get too coarse a weight."""


def _operands(q: Quantizer, node: ir.Node) -> list[Operand]:
    return [operand(q, value, with_rank(len(shape_of(node.outputs[0])))) for value in node.inputs]


def _emit(
    q: Quantizer,
    result: Result,
    function: Function,
    terms: Sequence[tuple[Operand, int]],
    unit: float,
) -> None:
    """`terms` are the operands with their weights. `unit` is the scale of the function's result."""
    operands, weights = zip(*sorted(terms, key=lambda term: term[0].is_constant), strict=True)
    inputs, fields = split(operands)
    requantization = result.centred.requantization(unit, 1)
    op = QBinary(function=function, weights=weights, **fields, **requantization)
    q.define(result.value, q.add(result.node, op, inputs, result.qparams))


def _emit_at_common_scale(
    q: Quantizer, result: Result, function: Function, operands: Sequence[Operand], sign: int = 1
) -> None:
    largest = max(each.qparams.scale * each.reach for each in operands)
    unit = float(snap(largest / _LARGEST_TERM, q.scheme))
    a, b = (round(each.qparams.scale / unit) for each in operands)
    _emit(q, result, function, [(operands[0], a), (operands[1], sign * b)], unit)


def _add(q: Quantizer, node: ir.Node) -> None:
    operands, result = _operands(q, node), q.result(node, offset=True)
    sign, (inputs, _) = -1 if node.op_type == "Sub" else 1, split(operands)
    addend = operands[0].qparams.offset + sign * operands[1].qparams.offset - result.qparams.offset
    operands = [replace(each, qparams=each.qparams.centred) for each in operands]
    widths = {each.qparams.bits for each in operands}
    largest = max(each.qparams.scale for each in operands)
    if (
        len(inputs) == 2
        and shape_of(inputs[0]) == shape_of(inputs[1])
        and (widths == {8} or (len(widths) == 1 and node in q.widths.readers))
        and largest <= _QADD_SCALE_RATIO * result.qparams.scale
    ):
        op = _same_shape_sum(operands, sign, addend, result.centred)
        q.define(result.value, q.add(node, op, inputs, result.qparams))
    else:
        operands = _with_addend(q, node, operands, sign, addend) if addend else operands
        _emit_at_common_scale(q, result, "add", operands, sign)


def _same_shape_sum(operands: Sequence[Operand], sign: int, addend: float, result: Result) -> QAdd:
    x, y = (each.qparams for each in operands)
    unit = max(x.scale, y.scale) / _QADD_WEIGHT
    a, b, constant = round(x.scale / unit), sign * round(y.scale / unit), round(addend / unit)
    largest_sum = abs(a) * x.largest_offset + abs(b) * y.largest_offset + abs(constant)
    bias = constant - a * x.zero_point - b * y.zero_point
    return QAdd(weights=(a, b), bias=bias, **result.requantization(unit, largest_sum))


def _with_addend(
    q: Quantizer, node: ir.Node, operands: Sequence[Operand], sign: int, addend: float
) -> list[Operand]:
    """Add a real number to a sum: through its constant, or else its finer operand's zero point."""
    changed = list(operands)
    index = min((0, 1), key=lambda n: (not operands[n].is_constant, operands[n].qparams.scale))
    if not operands[index].is_constant and abs(addend) > _FARTHEST * operands[index].qparams.scale:
        index = 1 - index
    addend, params = addend * sign**index, operands[index].qparams
    if (array := constant_of(node.inputs[index])) is not None:
        arrange = with_rank(len(shape_of(node.outputs[0])))
        changed[index] = constant_operand(q, arrange(array.astype(np.float64) + addend))
    else:
        moved = replace(params, zero_point=params.zero_point - round(addend / params.scale))
        changed[index] = replace(operands[index], qparams=moved)
    return changed


def _extreme(q: Quantizer, node: ir.Node) -> None:
    result, arrange = q.result(node), with_rank(len(shape_of(node.outputs[0])))
    operands = [
        operand(q, value, arrange)
        if (bound := constant_of(value)) is None
        else constant_operand(q, arrange(np.clip(bound, *result.qparams.range)))
        for value in node.inputs
    ]
    _emit_at_common_scale(q, result, "max" if node.op_type == "Max" else "min", operands)


def _mul(q: Quantizer, node: ir.Node) -> None:
    """A Mul that only feeds a ReduceSum is fused into it, so the product is never stored."""
    operands, reader = _operands(q, node), sole_consumer(node.outputs[0])
    if reader and reader.op_type == "ReduceSum" and not find_qparams(node.outputs[0]):
        axes = reduced_axes(reader)
        q.fuse(reader)
        reduce(q, reader, operands, axes)
    else:
        _product(q, node, *operands)


def _product(q: Quantizer, node: ir.Node, a: Operand, b: Operand) -> None:
    _emit(q, q.result(node), "mul", [(a, 1), (b, 1)], a.qparams.scale * b.qparams.scale)


def _div(q: Quantizer, node: ir.Node) -> None:
    arrange, (a, b) = with_rank(len(shape_of(node.outputs[0]))), _operands(q, node)
    if (divisor := constant_of(node.inputs[1])) is not None:
        if not divisor.all():
            raise NodeError(node, "it divides by zero.")
        _product(q, node, a, constant_operand(q, arrange(1 / divisor)))
        return
    if (dividend := constant_of(node.inputs[0])) is not None:
        params = constant_qparams(q, dividend)
        a = Operand(params, constant_tensor(q, node, arrange(dividend), params))
    weight = 1 << 30 - (a.reach - 1).bit_length()
    _emit(
        q, q.result(node), "div", [(a, weight), (b, 1)], a.qparams.scale / b.qparams.scale / weight
    )


def _prelu(q: Quantizer, node: ir.Node) -> None:
    slope = constant_of(node.inputs[1])
    if slope is None or np.abs(slope).max() > 128:
        raise NodeError(node, "its slopes must be constants from -128 to 128.")
    arrange = with_rank(len(shape_of(node.outputs[0])))
    x, one = operand(q, node.inputs[0], arrange), int(32767 / max(np.abs(slope).max(), 1))
    slopes = Operand(x.qparams, np.rint(arrange(slope) * one).astype(np.int16))
    _emit(q, q.result(node), "prelu", [(x, one), (slopes, 1)], x.qparams.scale / one)


_NOTE = "Broadcasts. Either input may be a constant."
RULES = {
    "Add": Rule(_add, "precise", _NOTE),
    "Div": Rule(_div, "precise", _NOTE),
    "Max": Rule(_extreme, "precise", _NOTE),
    "Min": Rule(_extreme, "precise", _NOTE),
    "Mul": Rule(_mul, "precise", _NOTE),
    "PRelu": Rule(_prelu, "precise", "Constant slopes."),
    "Sub": Rule(_add, "precise", _NOTE),
}
