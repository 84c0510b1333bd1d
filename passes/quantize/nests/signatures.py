"""Which float nodes a nest can hold, each with its axes labelled as in an Einsum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import clamp_of, reduced_axes
from capsc.ir.einsum import explicit_terms
from capsc.ir.graph import Array, activations, constant_of, shape_of
from capsc.ir.ops import Length, Squash, op_of
from capsc.ir.quantization import find_qparams

ARITHMETIC = ("Add", "Div", "Max", "Min", "Mul", "PRelu", "Sub")
FUNCTIONS = (
    *("Abs", "Exp", "LeakyRelu", "Log", "Neg", "Reciprocal", "Sigmoid", "Softplus", "Sqrt"),
    "Tanh",
)
TABULATED = (
    *("Asinh", "Atan", "Celu", "Elu", "Erf", "Gelu", "HardSigmoid", "HardSwish", "Mish", "Selu"),
    "Softsign",
)
"""Continuous functions of any real number, which straight lines follow well."""
REDUCTIONS = ("ReduceL2", "ReduceMax", "ReduceMean", "ReduceMin", "ReduceSum", "ReduceSumSquare")
SOFTMAXES = ("LogSoftmax", "Softmax")
PRODUCTS = ("Einsum", "MatMul")

Labels = tuple[int | None, ...]
"""One for each axis of a tensor. None marks a reduced axis that stays with size 1."""


@dataclass(frozen=True)
class Signature:
    operands: Sequence[tuple[ir.Value | Array, Labels]]
    result: Labels
    along: tuple[int, ...] = ()
    """The labels that it reduces or normalises."""


def signature_of(node: ir.Node) -> Signature | None:
    """None for a node that no nest can hold. That includes whatever the source model quantized."""
    y, inputs = node.outputs[0], [value for value in node.inputs if value is not None]
    if not activations(node) or find_qparams(y) or not all(shape_of(y)):
        return None
    if any(value.dtype != ir.DataType.FLOAT for value in (y, *activations(node))):
        return None
    if not all(np.isfinite(a).all() for x in inputs if (a := constant_of(x)) is not None):
        return None
    if node.domain:
        op = op_of(node)
        return _along(node, [op.axis]) if isinstance(op, Squash | Length) else None
    if node.op_type in ARITHMETIC or _has_one_power(node):
        return _elementwise(y, [_operand(value) for value in inputs])
    if node.op_type in (*FUNCTIONS, *TABULATED) or (
        node.op_type in ("Clip", "Relu") and clamp_of(node)
    ):
        return _elementwise(y, inputs[:1])
    if node.op_type in REDUCTIONS and activations(node) == inputs[:1]:
        return _along(node, reduced_axes(node))
    if node.op_type == "GlobalAveragePool":
        return _along(node, range(2, len(shape_of(y))))
    if node.op_type in SOFTMAXES:
        return _along(node, [node.attributes.get_int("axis", -1)])
    if node.op_type in PRODUCTS and len(inputs) == 2:
        return _product(node, inputs)
    return _channel_scaling(node) if node.op_type == "Conv" else None


def _operand(value: ir.Value) -> ir.Value | Array:
    return value if (array := constant_of(value)) is None else array


def _has_one_power(node: ir.Node) -> bool:
    power = constant_of(node.inputs[1]) if node.op_type == "Pow" else None
    return power is not None and np.unique(power).size == 1 and abs(power.flat[0]) <= 8


def _elementwise(y: ir.Value, operands: Sequence[ir.Value | Array]) -> Signature:
    labels = tuple(range(len(shape_of(y))))
    ranks = [len(shape_of(x)) if isinstance(x, ir.Value) else x.ndim for x in operands]
    aligned = [labels[len(labels) - rank :] for rank in ranks]
    return Signature(list(zip(operands, aligned, strict=True)), labels)


def _along(node: ir.Node, axes: Sequence[int]) -> Signature:
    x, shape = activations(node)[0], shape_of(node.outputs[0])
    labels = tuple(range(len(shape_of(x))))
    along = tuple(labels[axis] for axis in axes)
    if len(shape) < len(labels):
        return Signature([(x, labels)], tuple(a for a in labels if a not in along), along)
    return Signature([(x, labels)], tuple(a if shape[a] > 1 else None for a in labels), along)


def _product(node: ir.Node, inputs: Sequence[ir.Value]) -> Signature | None:
    terms, output = product_terms(node)
    if any(len(set(term)) < len(term) for term in terms):
        return None
    operands = [(_operand(x), tuple(map(ord, t))) for x, t in zip(inputs, terms, strict=True)]
    summed = [letter for letter in dict.fromkeys("".join(terms)) if letter not in output]
    return Signature(operands, tuple(map(ord, output)), tuple(map(ord, summed)))


def product_terms(node: ir.Node) -> tuple[list[str], str]:
    """Of a MatMul or an Einsum: a letter for every axis of each input, and of the output."""
    ranks = [len(shape_of(value)) for value in node.inputs if value is not None]
    if node.op_type == "MatMul":
        rows, columns = ("" if rank == 1 else c for rank, c in zip(ranks, "mn", strict=True))
        equation = f"...{rows}k,...k{columns}->...{rows}{columns}"
    else:
        equation = node.attributes.get_string("equation", "")
    return explicit_terms(equation, ranks)


def _channel_scaling(node: ir.Node) -> Signature | None:
    """A depthwise 1×1 convolution, which is what a lone batch normalisation has become."""
    x, y, constants = activations(node)[0], node.outputs[0], map(constant_of, node.inputs[1:])
    shape, arrays = shape_of(y), [array for array in constants if array is not None]
    if shape_of(x) != shape or [array.size for array in arrays] != [shape[1]] * 2:
        return None
    if any(stride != 1 for stride in node.attributes.get_ints("strides", [])):
        return None
    return _elementwise(y, [x, *(array.reshape(-1, *[1] * (len(shape) - 2)) for array in arrays)])
