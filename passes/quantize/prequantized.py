"""Ranges from the quantization parameters that a quantized source model came with."""

import math
import warnings

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import clamp_of, constant_input, setting
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import Array, activations, constant_of, name_of, shape_of, tensors
from capsc.ir.movement import MOVES
from capsc.ir.quantization import QPARAMS_KEY, SCALES_KEY, Range, Ranges, Scheme, find_qparams
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT
from capsc.passes.quantize import quantize
from capsc.passes.quantize.chains import Chains
from capsc.passes.quantize.quantizer import Uncalibrated

_ARITHMETIC = {"Add": np.add, "Mul": np.multiply, "Sub": np.subtract}
_WITHIN_INPUT = (
    *("AveragePool", "GlobalAveragePool", "GlobalMaxPool", "MaxPool"),
    *("ReduceMax", "ReduceMean", "ReduceMin", "Resize"),
)


def fixed_ranges(model: ir.Model) -> Ranges:
    return {name_of(v): qparams.range for v in tensors(model.graph) if (qparams := find_qparams(v))}


def is_enough(model: ir.Model, ranges: Ranges) -> bool:
    """Whether each tensor that is stored has one of those ranges, or parameters to inherit."""
    try:
        return bool(ranges and quantize(model, ranges))
    except Uncalibrated:
        return False


def implied_ranges(model: ir.Model, stored: Ranges) -> Ranges:
    """The stored and the fixed ranges, and those that follow from them by interval arithmetic.

    Quantizers leave in float what they have no kernel for, such as a last Tanh or a batch
    normalisation. What sums many inputs is left alone: its bound would be too loose to use.
    """
    ranges, chains = stored | fixed_ranges(model), Chains(model.graph)
    for node in model.graph if ranges else ():
        if name_of(node.outputs[0]) not in ranges and (bounds := _bounds(node, ranges, chains)):
            ranges |= dict.fromkeys(map(name_of, node.outputs), bounds)
    return ranges


def _bounds(node: ir.Node, ranges: Ranges, chains: Chains) -> Range | None:
    inputs = [chains.roots[node]] if node in chains.roots else activations(node)
    if node.op_type == "Softmax":
        return 0, 1
    clamp = clamp_of(node)
    if not all(name_of(value) in ranges for value in inputs):
        return clamp if clamp and np.isfinite(clamp).all() else None
    low, high = (pick(pick(ranges[name_of(value)]) for value in inputs) for pick in (min, max))
    if node in chains.roots:
        return _extent(chains.function(node)(np.linspace(low, high, 256)))
    if node.op_type == "LogSoftmax":
        size = shape_of(inputs[0])[node.attributes.get_int("axis", -1)]
        return low - high - math.log(size), 0
    if clamp:
        return min(max(low, clamp[0]), clamp[1]), min(max(high, clamp[0]), clamp[1])
    ends = np.array([min(low, 0), max(high, 0)])[:, None]
    if node.op_type == "Conv" and (gains := constant_input(node, 1, "weights"))[0].size == 1:
        bias = setting(node, 2, "bias")
        return _extent(ends * gains.ravel() + (0 if bias is None else bias))
    if node.op_type in _ARITHMETIC and len(inputs) == 1:
        operands = (ends if (c := constant_of(x)) is None else c.ravel() for x in node.inputs)
        return _extent(_ARITHMETIC[node.op_type](*operands))
    if node.op_type == "Pad":
        fill = setting(node, 2, "value")
        return min(low, level := 0 if fill is None else fill.item()), max(high, level)
    whole = node.op_type == "Concat" and len(inputs) == len(node.inputs)
    return (low, high) if whole or node.op_type in (*MOVES, *_WITHIN_INPUT) else None


def _extent(y: Array) -> Range | None:
    return (float(y.min()), float(y.max())) if np.isfinite(y).all() else None


@graph_pass(requires=[FLOAT], ensures=[FLOAT])
def release_qparams(model: ir.Model, ranges: Ranges, scheme: Scheme) -> Ranges:
    """Under `pow2`, drop the source's parameters, and keep only the ranges that they cover."""
    if scheme == "affine" or not (fixed := fixed_ranges(model)):
        return ranges
    warnings.warn(
        f"--quant {scheme} rounds this quantized model a second time. Leave it out to keep the "
        "model's own scales.",
        CapscWarning,
        stacklevel=1,
    )
    for value in (*tensors(model.graph), *model.graph.initializers.values()):
        value.metadata_props.pop(QPARAMS_KEY, None)
        value.metadata_props.pop(SCALES_KEY, None)
    return ranges | fixed
