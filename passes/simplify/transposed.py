"""ConvTranspose as a convolution, with no zeros put between the input's pixels.

Along one axis with stride s, output m·s + p is Σ_t x[m − t] · w[t·s + p]. So each phase p is a
convolution of its own; one Conv computes them all as channels, which are then interleaved.
"""

import math

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import choice
from capsc.ir.graph import Array, Shape, activations, constant_of, shape_of
from capsc.ir.quantization import set_weight_scales, weight_scales_of
from capsc.ir.rewriting import Rewrite
from capsc.passes.simplify.overlap_add import is_normalising_overlap_add, lower_overlap_add


def lower_conv_transpose(node: ir.Node) -> None:
    x, weights = activations(node)[0], constant_of(node.inputs[1])
    if weights is None or activations(node) != [node.inputs[0]]:
        return
    r, (batch, channels, *wanted) = Rewrite(node), shape_of(node.outputs[0])
    rank, groups = len(wanted), node.attributes.get_int("group", 1)
    strides = np.array(node.attributes.get_ints("strides", [1] * rank))
    weights = _dilated(weights, tuple(node.attributes.get_ints("dilations", [1] * rank)))
    sizes, spans = np.array(shape_of(x)[2:]), np.array(weights.shape[2:])
    skipped = _skipped(node, strides * (sizes - 1) + spans - wanted)
    if is_normalising_overlap_add(node, weights):
        lower_overlap_add(node, spans.tolist(), strides.tolist(), skipped.tolist())
        return
    taps = -(-spans // strides)
    before = np.maximum(taps - 1 - skipped // strides, 0)
    after = np.maximum((skipped + wanted - 1) // strides - (sizes - 1), 0)
    counts = before + sizes + after - taps + 1

    inputs = [x, r.constant("weights", _phases(weights, strides, taps, groups))]
    if (scales := weight_scales_of(node.inputs[1])) is not None:
        set_weight_scales(inputs[1], np.resize(scales, channels).repeat(strides.prod()))
    if len(node.inputs) > 2 and (bias := constant_of(node.inputs[2])) is not None:
        inputs.append(r.constant("bias", bias.repeat(strides.prod())))
    shape = (batch, channels * int(strides.prod()), *counts.tolist())
    y = r.add("Conv", inputs, shape, group=groups, pads=[*before.tolist(), *after.tolist()])
    y = r.reshape(y, (batch, channels, *strides.tolist(), *counts.tolist()))
    y = r.transpose(y, [0, 1, *(2 + a + b for a in range(rank) for b in (rank, 0))])
    y = r.reshape(y, (batch, channels, *(counts * strides).tolist()))
    if (counts * strides != wanted).any():
        starts = skipped - (taps - 1 - before) * strides
        bounds = {"starts": starts, "ends": starts + wanted, "axes": np.arange(rank) + 2}
        bounds_as_inputs = [r.ints(role, values.tolist()) for role, values in bounds.items()]
        y = r.add("Slice", [y, *bounds_as_inputs], shape_of(node.outputs[0]))
    r.finish(y)


def _dilated(weights: Array, dilations: Shape) -> Array:
    spans = [(size - 1) * step + 1 for size, step in zip(weights.shape[2:], dilations, strict=True)]
    spread = np.zeros((*weights.shape[:2], *spans), weights.dtype)
    spread[tuple(slice(None, None, step) for step in (1, 1, *dilations))] = weights
    return spread


def _skipped(node: ir.Node, excess: Array) -> Array:
    """How many positions the output crops from the start of the full result, on each axis."""
    mode = choice(node, "auto_pad", "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER")
    if "output_shape" not in node.attributes and not mode.startswith("SAME"):
        return np.array(node.attributes.get_ints("pads", [0] * len(excess))[: len(excess)])
    total = np.maximum(excess + np.array(node.attributes.get_ints("output_padding", [0])), 0)
    return np.asarray(total // 2 if mode == "SAME_UPPER" else total - total // 2)


def _phases(weights: Array, strides: Array, taps: Array, groups: int) -> Array:
    """[inputs, outputs / groups, …] to [outputs · phases, inputs / groups, taps…]."""
    rank, margins = len(strides), taps * strides - weights.shape[2:]
    weights = np.pad(weights, [(0, 0), (0, 0), *((0, margin) for margin in margins)])
    pairs = np.stack([taps, strides], 1).ravel()
    split = weights.reshape(groups, -1, weights.shape[1], *pairs)
    ordered = split.transpose(0, 2, *range(4, 3 + 2 * rank, 2), 1, *range(3, 3 + 2 * rank, 2))
    outputs = groups * weights.shape[1] * math.prod(strides)
    return np.flip(ordered.reshape(outputs, -1, *taps), tuple(range(2, 2 + rank)))
