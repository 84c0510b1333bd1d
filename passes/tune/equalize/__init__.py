"""Cross-layer equalization: give the small channels of a tensor more of its 8 bits.

A tensor has one scale, and its largest channel sets it. So the layer that makes a small channel
multiplies it, and the layers that read it divide by as much. Depthwise networks gain most.

The rescaling is that of Nagel et al., "Data-Free Quantization Through Weight Equalization and Bias
Correction", ICCV 2019 (arXiv:1906.04721). They take the factors from the weights' ranges. Our
weights have a scale for each channel, so we take them from the activations' ranges.

The outputs stay the same. The tensors between the layers change, so calibrate afterwards.
"""

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import CEILING, clamp_of
from capsc.ir.data import Samples
from capsc.ir.editing import remove_unused, sole_consumer
from capsc.ir.graph import Array, activations, name_of, tensors
from capsc.ir.quantization import find_qparams
from capsc.ir.rewriting import Rewrite
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT, SIMPLIFIED
from capsc.passes.quantize.calibrate import observe
from capsc.passes.simplify.weights import is_linear, set_weights, weights_of
from capsc.passes.tune.equalize.channels import PINNED, channels_of, has_ceiling

__all__ = ["equalize"]

_FEWEST_SAMPLES = 16
_MARGIN, _POWER = 1.5, 0.8
"""A channel grows by (room / margin) ^ power, which keeps some room for inputs yet to be seen."""
_LARGEST_FACTOR = 16
"""The readers' weights for a channel shrink by as much, and so lose at most 4 bits."""


@graph_pass(requires=[FLOAT, SIMPLIFIED], ensures=[FLOAT, SIMPLIFIED])
def equalize(model: ir.Model, samples: Samples) -> bool:
    """Returns whether it changed anything."""
    graph = model.graph
    if len(samples) < _FEWEST_SAMPLES or any(map(find_qparams, tensors(graph))):
        return False
    if not (channels := channels_of(graph)):
        return False
    factors = np.clip((_room(model, samples, channels) / _MARGIN) ** _POWER, 1, _LARGEST_FACTOR)
    if factors.max() == 1:
        return False
    scales = {value: factors[ids] for value, ids in channels.items()}
    for node in reversed(list(graph)):
        x, y = activations(node)[0], node.outputs[0]
        if is_linear(node) and (x in scales or y in scales):
            _scale_layer(node, scales.get(x, np.ones(1)), scales.get(y, np.ones(1)))
        elif y in scales and has_ceiling(node):
            _raise_ceiling(node, scales[y])
    remove_unused(graph)
    return True


def _room(model: ir.Model, samples: Samples, channels: dict[ir.Value, Array]) -> Array:
    """The factor by which each channel can grow before any tensor's range does."""
    stored = [v for v in channels if not ((reader := sole_consumer(v)) and clamp_of(reader))]
    reaches = {value: np.zeros((2, *channels[value].shape)) for value in stored}
    for seen in observe(model, samples, [name_of(value) for value in stored]):
        for value, reach in reaches.items():
            x, axes = seen[name_of(value)], tuple(np.flatnonzero(np.equal(reach.shape[1:], 1)))
            np.maximum(reach, [x.max(axes, keepdims=True), -x.min(axes, keepdims=True)], out=reach)
    room = np.full(max(ids.max() for ids in channels.values()) + 1, np.inf)
    for value, reach in reaches.items():
        for side in reach.reshape(2, -1):
            live = (side > 0) & np.isfinite(side.max())
            np.minimum.at(room, channels[value].ravel()[live], side.max() / side[live])
    room[PINNED] = 1
    return np.where(np.isfinite(room), room, 1)


def _scale_layer(layer: ir.Node, before: Array, after: Array) -> None:
    (weights, bias), groups = weights_of(layer), layer.attributes.get_int("group", 1)
    before = np.broadcast_to(before.ravel(), groups * weights.shape[1]).reshape(groups, 1, -1, 1)
    divided = weights.reshape(groups, len(weights) // groups, weights.shape[1], -1) / before
    rows = divided.reshape(len(weights), -1) * after.reshape(-1, 1)
    set_weights(layer, rows.reshape(weights.shape), bias * after.ravel())


def _raise_ceiling(clip: ir.Node, scales: Array) -> None:
    """Scale a Clip's upper limit for each channel.

    No channel grows past the old limit, so the kernels can keep that one.
    """
    r, limits = Rewrite(clip), clamp_of(clip)
    assert limits is not None
    y = r.add("Relu", activations(clip))
    if np.isfinite(limits[1]):
        y = r.add("Min", [y, r.constant("ceiling", limits[1] * scales)])
        y.metadata_props[CEILING] = repr(limits[1])
    r.finish(y)
