"""Lowering ops to those that have quantization rules. Other forms stay, to be refused there."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import reduced_axes
from capsc.ir.graph import activations, constant_of, shape_of
from capsc.ir.quantization import scale_weight_scales
from capsc.ir.rewriting import Rewrite
from capsc.passes.simplify.exponentials import log_sum_exp
from capsc.passes.simplify.norms import (
    lower_local_response,
    lower_lp_normalization,
    lower_standardization,
)
from capsc.passes.simplify.recurrent import lower_recurrent
from capsc.passes.simplify.transposed import lower_conv_transpose
from capsc.passes.simplify.weights import affine_terms, is_linear


class Lowering(NamedTuple):
    rewrite: Callable[[ir.Node], None]
    note: str = ""
    """What the documentation's table of operators says about the op."""


def _inputs(node: ir.Node) -> list[ir.Value]:
    return [value for value in node.inputs if value is not None]


def _product(node: ir.Node) -> None:
    """Gemm and MatMul: a dense layer if the second input is one constant matrix."""
    (x, y, *addend), attributes = _inputs(node), node.attributes
    matrix, alpha = constant_of(y), attributes.get_float("alpha", 1.0)
    dense = matrix is not None and math.prod(matrix.shape[:-2]) == 1 and x.const_value is None
    if is_linear(node) or (node.op_type == "MatMul" and not dense):
        return
    r, shape = Rewrite(node), shape_of(node.outputs[0])
    x = _transposed(r, x) if attributes.get_int("transA", 0) else x
    if matrix is not None and dense:
        matrix = matrix.reshape(matrix.shape[-2:] if matrix.ndim > 1 else (-1, 1))
        weights = (matrix if attributes.get_int("transB", 0) else matrix.T) * np.float32(alpha)
        outputs, inputs = weights.shape
        rows = math.prod(shape_of(x)) // inputs
        constants = [r.constant("weights", weights), r.constant("bias", np.zeros(outputs))]
        scale_weight_scales(y, constants[0], alpha)
        y = r.add("Gemm", [r.reshape(x, (rows, inputs)), *constants], (rows, outputs), transB=1)
        y = r.reshape(y, shape)
    else:
        y = _transposed(r, y) if attributes.get_int("transB", 0) else y
        y = r.times(r.add("MatMul", [x, y], shape), alpha)
    for each in addend:
        y = r.add("Add", [y, r.times(each, attributes.get_float("beta", 1.0))])
    r.finish(y)


def _transposed(r: Rewrite, x: ir.Value) -> ir.Value:
    array = constant_of(x)
    return r.transpose(x, (1, 0)) if array is None else r.constant("transposed", array.T)


def _variadic(node: ir.Node) -> None:
    """Max, Mean, Min and Sum of any number of inputs, as a chain of binary ops."""
    op_type = node.op_type if node.op_type in ("Max", "Min") else "Add"
    if op_type == node.op_type and len(node.inputs) == 2:
        return
    r, terms = Rewrite(node), sorted(_inputs(node), key=lambda x: x.const_value is not None)
    total = functools.reduce(lambda a, b: r.add(op_type, [a, b]), terms)
    r.finish(r.times(total, 1 / len(terms)) if node.op_type == "Mean" else total)


def _compound_reduction(node: ir.Node) -> None:
    """ReduceL1, ReduceLogSum and ReduceLogSumExp, as a ReduceSum among element-wise ops."""
    if activations(node) != [x := _inputs(node)[0]]:
        return
    r, axes = Rewrite(node), reduced_axes(node)
    if node.op_type == "ReduceL1":
        r.finish(r.reduce("ReduceSum", r.add("Abs", [x]), axes))
    elif node.op_type == "ReduceLogSum":
        r.finish(r.add("Log", [r.reduce("ReduceSum", x, axes)]))
    else:
        r.finish(log_sum_exp(r, x, axes))


def lower_batch_norm(node: ir.Node) -> None:
    """Lower a BatchNormalization that no layer absorbed: on an image, to a depthwise Conv."""
    x = _inputs(node)[0]
    if (terms := affine_terms(node, x)) is None:
        return
    r, (a, b), shape = Rewrite(node), terms, shape_of(x)
    if len(shape) in (3, 4) and shape[0] == 1:
        constants = [r.constant("weights", a[:, None]), r.constant("bias", b.ravel())]
        r.finish(r.add("Conv", [x, *constants], shape, group=shape[1]))
    else:
        r.finish(r.add("Add", [r.add("Mul", [x, r.constant("scale", a)]), r.constant("shift", b)]))


_AXES, _NORMS = "Any constant axes.", "Constant scale and bias."
_RECURRENT = Lowering(lower_recurrent, "Constant weights and lengths; see [more](recurrent.md).")
LOWERINGS = {
    "ConvTranspose": Lowering(
        lower_conv_transpose, "Grouped, dilated, any padding. Constant weights."
    ),
    "GRU": _RECURRENT,
    "Gemm": Lowering(_product),
    "GroupNormalization": Lowering(lower_standardization, _NORMS),
    "InstanceNormalization": Lowering(lower_standardization, _NORMS),
    "LRN": Lowering(lower_local_response),
    "LSTM": _RECURRENT,
    "LayerNormalization": Lowering(lower_standardization, _NORMS),
    "LpNormalization": Lowering(lower_lp_normalization),
    "MatMul": Lowering(_product),
    "Max": Lowering(_variadic),
    "Mean": Lowering(_variadic, "Broadcasts."),
    "Min": Lowering(_variadic),
    "RNN": _RECURRENT,
    "ReduceL1": Lowering(_compound_reduction, _AXES),
    "ReduceLogSum": Lowering(_compound_reduction, _AXES),
    "ReduceLogSumExp": Lowering(_compound_reduction, _AXES),
    "Sum": Lowering(_variadic, "Broadcasts."),
}
