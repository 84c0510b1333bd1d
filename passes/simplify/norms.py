"""Normalisations whose statistics come from the data, as reductions and arithmetic."""

import math

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import activations, constant_of, shape_of
from capsc.ir.rewriting import Rewrite, hand_over


def lower_standardization(node: ir.Node) -> None:
    """(x − mean) / √(variance + epsilon) · scale + bias"""
    x, attributes = activations(node)[0], node.attributes
    if activations(node) != [node.inputs[0]]:
        return
    r, shape, by_channel = Rewrite(node), shape_of(x), node.op_type != "LayerNormalization"
    if groups := attributes.get_int("num_groups", 0):
        x = r.reshape(x, (shape[0], groups, math.prod(shape[1:]) // groups))
    rank = len(shape_of(x))
    axes = range(2 if by_channel else attributes.get_int("axis", -1) % rank, rank)
    mean = r.reduce("ReduceMean", x, axes)
    centred, count = r.add("Sub", [x, mean]), math.prod(shape_of(x)[axes.start :])
    variance = r.times(r.reduce("ReduceSumSquare", centred, axes), 1 / count)
    epsilon = r.constant("epsilon", attributes.get_float("epsilon", 1e-5))
    deviation = r.add("Sqrt", [r.add("Add", [variance, epsilon])])
    y = r.reshape(r.add("Div", [centred, deviation]), shape)
    for op_type, value in zip(("Mul", "Add"), filter(None, node.inputs[1:]), strict=False):
        array = np.asarray(constant_of(value))
        array = array.reshape(-1, *[1] * (len(shape) - 2)) if by_channel else array
        y = r.add(op_type, [y, r.constant(op_type.lower(), array)])
    for old, new in zip(node.outputs[1:], (mean, r.add("Reciprocal", [deviation])), strict=False):
        hand_over(old, new)
    r.finish(y)


def lower_lp_normalization(node: ir.Node) -> None:
    """x / its L1 or L2 norm, which has a tiny floor so that a zero vector stays zero."""
    r, x = Rewrite(node), activations(node)[0]
    axes = [node.attributes.get_int("axis", -1) % len(shape_of(x))]
    if node.attributes.get_int("p", 2) == 2:
        norm = r.reduce("ReduceL2", x, axes)
    else:
        norm = r.reduce("ReduceSum", r.add("Abs", [x]), axes)
    r.finish(r.add("Div", [x, r.add("Max", [norm, r.constant("least", 1e-30)])]))


def lower_local_response(node: ir.Node) -> None:
    """x · (bias + alpha · the mean of x² over `size` channels) ^ −beta"""
    r, x, attributes = Rewrite(node), activations(node)[0], node.attributes
    size = attributes.get_int("size", 1)
    windows = np.add.outer(np.arange(shape_of(x)[1]), np.arange(size))
    near = r.take(r.pad(x, 1, (size - 1) // 2, size // 2), 1, windows)
    energy = r.reshape(r.reduce("ReduceSumSquare", near, [2]), shape_of(x))
    energy = r.times(energy, attributes.get_float("alpha", 1e-4) / size)
    base = r.add("Add", [energy, r.constant("bias", attributes.get_float("bias", 1.0))])
    gain = r.add("Pow", [base, r.constant("power", -attributes.get_float("beta", 0.75))])
    r.finish(r.add("Mul", [x, gain]))
