"""Give each channel of a typed input its own scale and offset, and fold the inverse into weights.

A tensor has one scale. Of raw features, such as pascals beside degrees, only the largest survive.
So the port writes x' = (x − centre) / spread, and the layers that read it take x' in place of x.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import window_pads
from capsc.ir.data import Samples
from capsc.ir.editing import remove_unused
from capsc.ir.graph import Array, activations, name_of, new_value, shape_of
from capsc.ir.movement import MOVES, moved_positions
from capsc.ir.ops import ReadInput, op_of
from capsc.ir.ops.copy import positions
from capsc.ir.ports import buffer_qparams
from capsc.ir.quantization import find_qparams, weight_scales_of
from capsc.ir.rewriting import take_over
from capsc.passes.ports.channels import FEWEST_SAMPLES, MOST_CHANNELS, Extent, extents, shrunk
from capsc.passes.simplify.weights import is_linear, set_weights, weights_of

_FOREIGN = -1
"""In an index, an element that comes from another input."""
_LEAST_GAIN = 2
"""The factor by which the input's rounding noise must fall, to pay for parameters by channel."""
_LEAST_WEIGHT_GAIN = 16
"""Bytes lose nothing as they are, and cost least. They are scaled only if that cuts the noise of
rounding the weights by this factor."""
_QUIET = 0.5
"""A channel that adds less than this share of the RMS channel to the layers' results gets no finer
steps for it. That adds at most a quarter to the noise, and leaves it room to grow."""
_SIGMAS = 4.5
"""How far a channel's range should reach, were its values normal. n of them reach √(2 ln n)."""
_FINEST_SPREAD = 2.0**-16
"""As a share of the centre. Any finer, and float32 data would not fill 8 bits."""


@dataclass(frozen=True)
class _Readers:
    """The convolutions and dense layers that are all that ever reads one input."""

    layers: dict[ir.Node, Array]
    """For each layer, [its input channels, places]: which element of the input lies there."""
    is_joined: bool
    """Whether it is concatenated with other inputs, and must share their scale."""

    @property
    def pads(self) -> bool:
        """Padding stands for 0, so a layer that pads can take no offset."""
        convolutions = (layer for layer in self.layers if layer.op_type == "Conv")
        return any(window_pads(c, weights_of(c)[0].shape[2:]).any() for c in convolutions)

    def channels(self, size: int) -> Array:
        """For each element, a number that is shared by all that meet the same weights."""
        label, before = np.arange(size), np.full(size, _FOREIGN)
        while not np.array_equal(label, before):
            before = label.copy()
            for index in self.layers.values():
                own = index[index[:, 0] != _FOREIGN]
                np.minimum.at(label, own, label[own].min(1, keepdims=True))
        return np.asarray(np.unique(label, return_inverse=True)[1])

    def weight_norms(self, channel: Array) -> Array:
        """For each channel, the root of the sum of the squares of its weights."""
        power = np.zeros(channel.max() + 1)
        for layer, index in self.layers.items():
            own = index[:, 0] != _FOREIGN
            columns = np.square(_grouped(layer), dtype=np.float64).sum((1, 3)).ravel()
            np.add.at(power, channel[index[own, 0]], columns[own])
        return np.sqrt(power)

    def unscale(self, spread: Array, centre: Array) -> None:
        """Make the layers take (x − centre) / spread. Both have a value for each element."""
        for layer, index in self.layers.items():
            (weights, bias), grouped, first = weights_of(layer), _grouped(layer), index[:, 0]
            a, b = (
                np.where(first == _FOREIGN, neutral, term[first]).reshape(len(grouped), 1, -1, 1)
                for term, neutral in ((spread, 1), (centre, 0))
            )
            shifted = bias + (grouped * b).sum((2, 3)).ravel()
            set_weights(layer, (grouped * a).reshape(weights.shape), shifted)


def normalize_inputs(model: ir.Model, samples: Samples) -> None:
    ports = [node for node in model.graph if isinstance(op_of(node), ReadInput)]
    found = {node: readers for node in ports if (readers := _readers(node.outputs[0]))}
    if found:
        seen = extents(model, samples, [node.outputs[0] for node in found])
        for (node, readers), extent in zip(found.items(), seen, strict=True):
            _normalize(node, readers, extent, len(samples))
        remove_unused(model.graph)


def _normalize(node: ir.Node, readers: _Readers, extent: Extent, samples: int) -> None:
    op, shape = ReadInput.from_node(node), shape_of(node.outputs[0])
    gain, offset = (np.broadcast_to(term, shape).ravel() for term in (op.gain, op.offset))
    channel = readers.channels(gain.size)
    weights = readers.weight_norms(channel)
    low, high = np.full(len(weights), np.inf), np.full(len(weights), -np.inf)
    np.minimum.at(low, channel, extent[0].ravel())
    np.maximum.at(high, channel, extent[1].ravel())
    if not np.isfinite(high - low).all() or not weights.any():
        return
    spread, centre = _balanced(low, high, weights, readers.pads)
    margin = max(_SIGMAS / math.sqrt(2 * math.log(2 + samples * gain.size / len(weights))), 1)
    can_balance = samples >= FEWEST_SAMPLES and len(weights) <= MOST_CHANNELS
    port = buffer_qparams(activations(node)[0])
    undone = None if readers.is_joined else _undone(gain, offset, channel, readers.pads)
    if port and port.bits == 8 and undone:
        as_stored = _weight_noise(weights, undone[0], high - low)
        is_worse = as_stored > _LEAST_WEIGHT_GAIN * _weight_noise(weights, spread, high - low)
        if not (can_balance and is_worse):
            (spread, centre), margin = undone, 1
    else:
        before = _width(low, high) * np.linalg.norm(weights)
        after = _width((low - centre) / spread, (high - centre) / spread) * margin
        after *= float(np.linalg.norm(weights * spread))
        if not can_balance or not (readers.is_joined or before**2 > _LEAST_GAIN * after**2):
            return
    spread, centre = spread[channel], centre[channel]
    readers.unscale(spread, centre)
    gain, offset = (shrunk((term / spread).reshape(shape)) for term in (gain, offset - centre))
    _replace(node, replace(op, gain=gain, offset=offset, margin=margin))


def _balanced(low: Array, high: Array, weights: Array, pads: bool) -> tuple[Array, Array]:
    """The spread and the centre of each channel that bring it within ±1."""
    centre = np.zeros_like(low) if pads else (low + high) / 2
    reach = np.maximum(high - centre, centre - low)
    floor = _QUIET * np.sqrt(np.mean(np.square(weights * reach)))
    spread = np.maximum(reach, np.divide(floor, weights, np.zeros_like(low), where=weights > 0))
    spread = np.maximum(spread, _FINEST_SPREAD * np.abs(centre))
    return np.where(spread > 0, spread, 1), centre


def _undone(gain: Array, offset: Array, channel: Array, pads: bool) -> tuple[Array, Array] | None:
    """The spread and the centre of each channel that leave the port no scaling by channel."""
    terms = np.zeros((2, channel.max() + 1))
    terms[:, channel] = gain, offset
    if not gain.all() or (terms[:, channel] != (gain, offset)).any():
        return None
    if not pads:
        return terms[0], terms[1]
    return (terms[0], np.zeros_like(terms[1])) if np.ptp(offset / gain) == 0 else None


def _width(low: Array, high: Array) -> float:
    """Of the one range that holds every channel, and 0."""
    return float(max(high.max(), 0) - min(low.min(), 0))


def _weight_noise(weights: Array, spread: Array, widths: Array) -> float:
    """In proportion: the largest weight sets the step, and each error multiplies a channel."""
    return float(np.square(weights * spread).max() * np.square(widths / spread).sum())


def _grouped(layer: ir.Node) -> Array:
    """Its weights, as [groups, outputs, inputs, window]."""
    weights, groups = weights_of(layer)[0], layer.attributes.get_int("group", 1)
    return weights.reshape(groups, len(weights) // groups, weights.shape[1], -1)


def _readers(start: ir.Value) -> _Readers | None:
    """Follow `start` through data movement. None if it reaches anything but free weights."""
    assert start.graph is not None
    indices, layers, is_joined = {start: positions(shape_of(start))}, {}, False
    for node in start.graph:
        if indices.keys().isdisjoint(node.inputs):
            continue
        x = activations(node)[0]
        if is_linear(node) and weight_scales_of(node.inputs[1]) is None:
            layers[node] = np.moveaxis(indices[x], 1, 0).reshape(shape_of(x)[1], -1)
        elif node.op_type in MOVES:
            moved = [indices[x].ravel()[index] for index in moved_positions(node)]
            indices.update(zip(node.outputs, moved, strict=True))
        elif node.op_type == "Concat" and all(map(_is_from_port, node.inputs)):
            parts = [indices.get(v, np.full(shape_of(v), _FOREIGN)) for v in activations(node)]
            indices[node.outputs[0]] = np.concatenate(parts, node.attributes.get_int("axis", 0))
            is_joined |= any((part == _FOREIGN).any() for part in parts)
        else:
            return None
    is_pinned = any(value.is_graph_output() or find_qparams(value) for value in indices)
    foreign = [index == _FOREIGN for index in layers.values()]
    is_mixed = any((each != each[:, :1]).any() for each in foreign)
    return None if is_pinned or is_mixed or not layers else _Readers(layers, is_joined)


def _is_from_port(value: ir.Value | None) -> bool:
    node = value.producer() if value else None
    if node and (node.op_type in MOVES or node.op_type == "Concat"):
        return all(map(_is_from_port, activations(node)))
    return isinstance(op_of(node), ReadInput)


def _replace(node: ir.Node, op: ReadInput) -> None:
    assert node.graph is not None
    result = new_value(name_of(node.outputs[0]), shape_of(node.outputs[0]))
    node.graph.insert_before(
        node, op.to_node(node.graph, activations(node), result, node.name or "")
    )
    take_over(node, result)
