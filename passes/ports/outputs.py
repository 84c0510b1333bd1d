"""Put a port op before each output, and let each channel keep its own precision up to there.

The op reads one 16-bit tensor, with one scale. For a float32 port, it takes over the model's last
scales and shifts, through data movement and concatenation, and whatever is then small beside the
rest is made larger. So boxes in pixels do not drown the scores that are joined to them.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.data import Samples
from capsc.ir.editing import remove_unused, sole_consumer
from capsc.ir.graph import Array, activations, name_of, new_value, shape_of, tensors
from capsc.ir.graph_builder import GraphBuilder
from capsc.ir.movement import MOVES, moved_positions
from capsc.ir.ops import WriteOutput
from capsc.ir.outputs import describe_outputs, set_meaning
from capsc.ir.ports import OutputType
from capsc.ir.quantization import find_qparams, store_ranges, stored_ranges, weight_scales_of
from capsc.ir.rewriting import take_over
from capsc.ir.state import port_outputs
from capsc.passes.ports.channels import (
    FEWEST_SAMPLES,
    MOST_CHANNELS,
    Extent,
    channel_count,
    extents,
    shrunk,
)
from capsc.passes.quantize.prequantized import implied_ranges
from capsc.passes.quantize.tuning import layer_name
from capsc.passes.simplify.weights import affine_terms, is_linear, set_weights, weights_of

_SMALL = 16
"""A part this many times smaller than the largest has lost 4 of its 16 bits, and is scaled."""
_ROOM = 4
"""A scaled channel stays this many times smaller than the largest, for values yet to be seen."""
_FINEST_SPREAD = 2.0**-12
"""As a share of a channel's centre. Finer steps would be lost in float32."""


def type_outputs(model: ir.Model, samples: Samples | None, kind: OutputType) -> None:
    """Keeps the stored ranges true, under the tensors' new names."""
    graph, ranges = model.graph, stored_ranges(model)
    builder = GraphBuilder(graph)
    builder.tensor_names.reserve(value.name or "" for value in tensors(graph))
    builder.node_names.reserve(node.name or "" for node in graph)
    for number, meaning in enumerate(describe_outputs(model)):
        x = graph.outputs[number]
        if producer := x.producer():
            producer.name = layer_name(producer)  # it may have been known by its output's name
        x.name = builder.tensor_names.fresh(f"{meaning.name}.scaled")
        if meaning.name in ranges:
            ranges[x.name] = ranges[meaning.name]
        if x.dtype != ir.DataType.FLOAT:
            index, x = x, builder.new_tensor(f"{meaning.name}.float", meaning.shape)
            builder.emit("Cast", [index], [x], name_of(x), {"to": ir.DataType.FLOAT})
        graph.outputs[number] = y = new_value(meaning.name, meaning.shape)
        set_meaning(y, meaning)
        builder.emit("Identity", [x], [y], f"{meaning.name}.port")
    store_ranges(model, ranges)
    for y in port_outputs(graph):
        anchor = y.producer()
        assert anchor is not None
        scaling = _Scaling(np.ones(()), np.zeros(()))
        if kind == "float32":
            scaling = _best_scaling(model, samples, builder, anchor) or scaling
        for edit in scaling.edits:
            edit()
        op = WriteOutput(gain=shrunk(scaling.gain), offset=shrunk(scaling.offset), type=kind)
        final = new_value(name_of(y), shape_of(y))
        graph.insert_before(
            anchor, op.to_node(graph, activations(anchor), final, anchor.name or "")
        )
        take_over(anchor, final)
        _renew_ranges(model, scaling.changed)
    remove_unused(graph)


@dataclass(frozen=True)
class _Scaling:
    """Once the `edits` are made, a tensor's old value is gain · its new value + offset."""

    gain: Array
    offset: Array
    edits: tuple[Callable[[], None], ...] = ()
    changed: tuple[ir.Value, ...] = ()
    """The tensors whose stored ranges are then out of date."""


def _best_scaling(
    model: ir.Model, samples: Samples | None, builder: GraphBuilder, port: ir.Node
) -> _Scaling | None:
    """By channel if the port's parameters stay few, or else with one gain for each joined part."""
    for by_channel in (True, False):
        sources = list(dict.fromkeys(_sources(activations(port)[0], by_channel)))
        seen = dict(zip(sources, _extents(model, samples, sources), strict=True))
        trusted = samples is not None and len(samples) >= FEWEST_SAMPLES
        scaling = _Planner(builder, seen, by_channel, trusted).scaling(port, 0)
        if channel_count(scaling.gain, scaling.offset) <= MOST_CHANNELS:
            return scaling
    return None


def _extents(model: ir.Model, samples: Samples | None, values: list[ir.Value]) -> list[Extent]:
    """With no samples, from the stored ranges. What has no range counts as 0, and is left alone."""
    if samples is not None:
        return extents(model, samples, values)
    ranges = stored_ranges(model)
    limits = [ranges.get(name_of(value), (0, 0)) for value in values]
    return [(np.array(low), np.array(high)) for low, high in limits]


def _passing_node(value: ir.Value, by_channel: bool) -> ir.Node | None:
    """The node that makes `value`, if a scaling of its inputs can stand for one of `value`."""
    node = value.producer()
    if node is None or not _is_free(value) or len(node.outputs) > 1 or node.domain:
        return None
    inputs = activations(node)
    if any(x.dtype != ir.DataType.FLOAT for x in inputs):
        return None
    if node.op_type in MOVES or (node.op_type == "Concat" and len(inputs) == len(node.inputs)):
        return node
    terms = affine_terms(node, inputs[0])
    if terms is None or not all(np.isfinite(term).all() for term in terms):
        return None
    return node if by_channel or not any(map(np.ptp, terms)) else None


def _is_free(value: ir.Value) -> bool:
    """Whether only its one reader would notice a change of `value`."""
    return sole_consumer(value) is not None and not find_qparams(value)


def _sources(value: ir.Value, by_channel: bool) -> Iterator[ir.Value]:
    """The tensors that `value` is only moved, joined and scaled from."""
    if node := _passing_node(value, by_channel):
        for x in activations(node):
            yield from _sources(x, by_channel)
    else:
        yield value


class _Planner:
    """Works out one output's scaling, and changes nothing."""

    def __init__(
        self,
        builder: GraphBuilder,
        sources: Mapping[ir.Value, Extent],
        by_channel: bool,
        trusts_channels: bool,
    ) -> None:
        self._builder, self._sources, self._by_channel = builder, sources, by_channel
        self._scales_layers = by_channel and trusts_channels
        self._peak = max(float(np.abs(extent).max()) for extent in sources.values())

    def scaling(self, reader: ir.Node, slot: int) -> _Scaling:
        """That of an input of `reader`, with a gain and an offset for each element."""
        value = reader.inputs[slot]
        assert value is not None
        if (node := _passing_node(value, self._by_channel)) is None:
            found = self._of_layer(value) or self._of_part(reader, slot, value)
            gain, offset = (np.broadcast_to(t, shape_of(value)) for t in (found.gain, found.offset))
            return _Scaling(gain, offset, found.edits, found.changed)
        slots = [n for n, x in enumerate(node.inputs) if x in activations(node)]
        parts = [self.scaling(node, n) for n in slots]
        edits = tuple(edit for part in parts for edit in part.edits)
        changed = tuple(each for part in parts for each in part.changed)
        terms = [np.stack([part.gain, part.offset]) for part in parts]
        if node.op_type == "Concat":
            axis = node.attributes.get_int("axis", 0) % len(shape_of(value))
            gain, offset = np.concatenate(terms, axis + 1)
        elif node.op_type in MOVES:
            gain, offset = terms[0].reshape(2, -1)[:, moved_positions(node)[0]]
        else:
            own = affine_terms(node, activations(node)[0])
            assert own is not None
            gain, offset = own[0] * terms[0][0], own[0] * terms[0][1] + own[1]
            edits += (functools.partial(_bypass, node),)
        return _Scaling(gain, offset, edits, (*changed, value) if edits else ())

    def _of_layer(self, value: ir.Value) -> _Scaling | None:
        """Scale up the small channels of a last convolution or dense layer, or of its Relu."""
        layer = value.producer()
        if has_relu := layer is not None and layer.op_type == "Relu":
            before = activations(layer)[0]
            layer = before.producer() if _is_free(before) else None
        if not (self._scales_layers and layer and is_linear(layer) and _is_free(value)):
            return None
        if weight_scales_of(layer.inputs[1]) is not None or not np.isfinite(self._peak):
            return None
        others = tuple(axis for axis in range(len(shape_of(value))) if axis != 1)
        low, high = self._sources[value]
        low, high = low.min(others, keepdims=True), high.max(others, keepdims=True)
        centre = np.zeros_like(low) if has_relu else (low + high) / 2
        reach = np.maximum(high - centre, _FINEST_SPREAD * np.abs(centre))
        is_small = (high > low) & (_SMALL * reach < self._peak)
        if not is_small.any():
            return None
        gain, offset = np.where(is_small, _ROOM * reach / self._peak, 1), centre * is_small
        return _Scaling(gain, offset, (functools.partial(_unscale, layer, gain, offset),), (value,))

    def _of_part(self, reader: ir.Node, slot: int, value: ir.Value) -> _Scaling:
        """Scale up the whole of a small part. After a table, that costs nothing."""
        peak = float(np.abs(self._sources[value]).max())
        if not 0 < _SMALL * peak < self._peak < np.inf:
            return _Scaling(np.ones(()), np.zeros(()))
        factor = np.array(2 ** np.floor(np.log2(self._peak / peak)), np.float32)

        def multiply() -> None:
            graph, names = self._builder.graph, self._builder
            result = names.new_tensor(f"{name_of(value)}.enlarged", shape_of(value))
            inputs = [value, names.new_constant(f"{result.name}.factor", factor)]
            name = names.node_names.fresh(name_of(result))
            graph.insert_before(reader, ir.node("Mul", inputs, outputs=[result], name=name))
            reader.replace_input_with(slot, result)

        return _Scaling(1 / factor.astype(np.float64), np.zeros(()), (multiply,))


def _bypass(node: ir.Node) -> None:
    assert node.graph is not None
    node.outputs[0].replace_all_uses_with(activations(node)[0])
    node.graph.remove(node, safe=True)


def _unscale(layer: ir.Node, gain: Array, offset: Array) -> None:
    (weights, bias), gain = weights_of(layer), gain.ravel()
    rows = weights.reshape(len(weights), -1) / gain[:, None]
    set_weights(layer, rows.reshape(weights.shape), (bias - offset.ravel()) / gain)


def _renew_ranges(model: ir.Model, changed: tuple[ir.Value, ...]) -> None:
    """The ranges of the tensors that are only moved and joined follow from those of their parts."""
    if changed and (ranges := stored_ranges(model)):
        stale = set(map(name_of, changed))
        kept = {name: limits for name, limits in ranges.items() if name not in stale}
        store_ranges(model, implied_ranges(model, kept))
