"""Build the graph that takes only the newest frames. Changes no bit of any output."""

import json
from dataclasses import asdict, replace
from typing import Any

import onnx_ir as ir

from capsc.ir.builder import Builder, qparams
from capsc.ir.errors import CapscError
from capsc.ir.graph import activations, name_of, shape_of
from capsc.ir.ops import IntegerOp, QConcat, QCopy, op_of
from capsc.ir.ops.copy import positions
from capsc.ir.plan import layers_of
from capsc.ir.ports import Port, port_of, set_port
from capsc.ir.quantization import set_qparams
from capsc.ir.sliding import Slide
from capsc.ir.state import State, set_states
from capsc.passes.base import graph_pass
from capsc.passes.invariants import INTEGER, LAID_OUT, NO_RUNNING_POOLS, PORTS
from capsc.passes.slide.frames import Frames
from capsc.passes.slide.schedule import Schedule

_KEY = "ai.capsc.slide"


@graph_pass(
    requires=[INTEGER, LAID_OUT, PORTS, NO_RUNNING_POOLS], ensures=[INTEGER, LAID_OUT, PORTS]
)
def slide_window(model: ir.Model, slide: Slide) -> ir.Model:
    """Its states are histories, which still need `reset.settle_histories`."""
    graph = model.graph
    (source,) = graph.inputs
    frames = Frames(shape_of(source), port_of(source).perm.index(slide.axis), slide.window)
    schedule = Schedule(graph, frames, slide.frames)
    rewriter = _Rewriter(graph.name or "model", schedule)
    rewriter.add_input(source, slide)
    for node in graph:
        rewriter.add_node(node)
    for value in graph.outputs:
        rewriter.add_output(value)
    result = rewriter.builder.model
    set_states(result.graph, rewriter.states)
    macs = sum(layer.op.macs(*layer.input_shapes) for layer in layers_of(graph))
    left = [{"layer": name, "reason": reason} for name, reason in schedule.left().items()]
    result.metadata_props[_KEY] = json.dumps(asdict(slide) | {"window_macs": macs, "left": left})
    return result


def description_of(model: ir.Model) -> dict[str, Any] | None:
    """The `slide` of model.json."""
    described: dict[str, Any] | None = json.loads(model.metadata_props.get(_KEY, "null"))
    return described


class _Rewriter:
    def __init__(self, name: str, schedule: Schedule) -> None:
        self.builder, self._schedule = Builder(name), schedule
        self.states: list[State] = []
        self._held: dict[ir.Value, ir.Value] = {}
        """For each old tensor, the new one with its held frames, or else with all of it."""

    def add_input(self, old: ir.Value, slide: Slide) -> None:
        port = replace(port_of(old), shape=slide.step_shape)
        value = self.builder.input(name_of(old), port.stored_shape, qparams(old))
        set_port(value, port)
        self._define(old, value, port.name)

    def add_output(self, old: ir.Value) -> None:
        value = self.builder.reshape(self._held[old], shape_of(old), always=True)
        set_port(value, port_of(old))
        self.builder.graph.outputs.append(value)

    def add_node(self, node: ir.Node) -> None:
        op, name, shape = op_of(node), node.name or "", shape_of(node.outputs[0])
        inputs = [self._held[x] for x in activations(node)]
        if found := self._schedule.filters.get(node):
            made, read = self._schedule.tracks[node.outputs[0]].computed, self._schedule.reads(node)
            inputs = [self._frames(x, read) for x in activations(node)]
            op, shape = found.restrict(made, read), found.output.shape_of(len(made))
        if isinstance(op, IntegerOp):
            params, names = list(map(qparams, node.outputs)), list(map(name_of, node.outputs))
            results = self.builder.add_multi_output(op, inputs, params, name, names)
            self.builder.graph[-1].metadata_props.update(node.metadata_props)
        else:
            results = [self.builder.reshape(inputs[0], shape, always=True)]
            set_qparams(results[0], qparams(node.outputs[0]))
        for old, new in zip(node.outputs, results, strict=True):
            self._define(old, new, name)

    def _frames(self, old: ir.Value, wanted: range) -> ir.Value:
        track = self._schedule.tracks[old]
        if wanted == track.held:
            return self._held[old]
        within = range(wanted.start - track.held.start, wanted.stop - track.held.start, wanted.step)
        return self._slice(self._held[old], track.frames, within, f"{name_of(old)}.frames")

    def _slice(self, value: ir.Value, frames: Frames, wanted: range, name: str) -> ir.Value:
        copy = QCopy.gathering(frames.take(positions(shape_of(value)), wanted), qparams(value).bits)
        assert copy is not None, "a slice is three loops"
        return self.builder.add(copy, [value], qparams(value), name)

    def _define(self, old: ir.Value, computed: ir.Value, layer: str) -> None:
        """If readers need more than the frames just computed, join a history to those."""
        self._held[old], track = computed, self._schedule.tracks.get(old)
        if track is None or track.computed == track.held:
            return
        if (params := qparams(old)).dtype.kind != "i":
            raise CapscError(
                f"The input '{layer}' cannot slide as {params.dtype}: it is scaled differently "
                "from one frame of the window to the next.",
                "Leave out --input-type, or preprocess every frame alike.",
            )
        frames, new, count = track.frames, len(track.computed), len(track.held)
        before = self.builder.input(f"{layer}.history", frames.shape_of(count - new), params)
        join = QConcat(axis=frames.axis, bits=params.bits)
        held = self.builder.add(join, [before, computed], params, f"{layer}.window")
        self._held[old] = held
        self.builder.graph[-1].name = None  # the ring's layer then takes the state's name
        after = self._slice(held, frames, range(new, count), f"{layer}.next")
        for value in (before, after):
            set_port(value, Port(name_of(value), shape_of(value), tuple(range(len(frames.shape)))))
        self.states.append(State(before, after))
