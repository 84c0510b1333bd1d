"""Split a packed state, such as h beside c, so that each part has its own scale and its own ring.

Every element that is only moved gets a label, which says where it came from. A *part* is the
elements of a state that come from one computed tensor, in this run or an earlier one. The state is
split if one tensor holds the next value of each part, and no layer reads across two parts.
"""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.editing import remove_unused
from capsc.ir.graph import Array, activations, name_of, shape_of, tensors
from capsc.ir.graph_builder import GraphBuilder
from capsc.ir.movement import moved_labels, only_moves
from capsc.ir.ops import QCopy
from capsc.ir.quantization import find_qparams, set_qparams
from capsc.ir.state import State, set_states, states_of
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT

_SOURCE_SHIFT = 32
"""A label is its source tensor's number, shifted by this, plus its position there."""

Labels = dict[ir.Value, Array]


@dataclass(frozen=True)
class _Part:
    value: ir.Value
    """The tensor that holds its next value."""
    places: Array
    """Where each element of that goes in the packed state."""


@graph_pass(requires=[FLOAT], ensures=[FLOAT])
def unpack_states(model: ir.Model) -> None:
    graph = model.graph
    for state in states_of(graph):
        labels = _labels(graph, state)
        parts = _parts(state, labels)
        if len(parts) > 1 and (reads := _reads(graph, state, labels, parts)):
            _split(graph, state, parts, reads)


def _labels(graph: ir.Graph, state: State) -> Labels:
    """For the tensors that are moved out of the state or into it, in order. It is source 0."""
    related = {state.input}
    for node in filter(only_moves, graph):
        related.update(node.outputs if related.intersection(node.inputs) else ())
    related.add(state.output)
    for node in filter(only_moves, reversed(graph)):
        related.update(activations(node) if related.intersection(node.outputs) else ())
    labels: Labels = {}
    for value in dict.fromkeys([state.input, *filter(related.__contains__, tensors(graph))]):
        if (mover := value.producer()) and only_moves(mover):
            moved = moved_labels(mover, [labels[x] for x in activations(mover)])
            labels[value] = moved[mover.outputs.index(value)]
        else:
            own = np.arange(math.prod(shape_of(value)), dtype=np.int64).reshape(shape_of(value))
            labels[value] = (len(labels) << _SOURCE_SHIFT) + own
    return labels


def _parts(state: State, labels: Labels) -> list[_Part]:
    """Empty unless every element belongs to a part that one tensor holds."""
    following = labels[state.output].ravel()
    origins = following.copy()
    for _ in range(len(origins).bit_length()):  # each round goes back twice as many runs
        is_old = origins >> _SOURCE_SHIFT == 0
        origins[is_old] = origins[origins[is_old]]
    parts, sources = [], origins >> _SOURCE_SHIFT
    for source in np.unique(sources):
        places = np.flatnonzero(sources == source)
        places = places[np.argsort(following[places])]
        holders = (
            value
            for value, own in labels.items()
            if own.size == len(places) and np.array_equal(np.sort(own, None), following[places])
        )
        if not source or not (value := next(holders, None)):
            return []
        ranks = np.argsort(np.argsort(labels[value], None))
        parts.append(_Part(value, places[ranks]))
    return parts


def _reads(
    graph: ir.Graph, state: State, labels: Labels, parts: list[_Part]
) -> dict[ir.Value, tuple[int, Array]]:
    """The tensors that stay in use and are copies from one part, each with its number and the
    positions in it. Empty if anything else needs the packed state."""
    size = labels[state.input].size
    part_at, position_at = np.empty(size, int), np.empty(size, int)
    for number, part in enumerate(parts):
        part_at[part.places], position_at[part.places] = number, np.arange(len(part.places))
    needed = {*graph.outputs, *(part.value for part in parts)} - {state.output}
    reads = {}
    for node in reversed(graph):
        for value in needed.intersection(node.outputs):
            own = labels.get(value)
            if own is not None and own.size and own.max() < size and not np.ptp(part_at[own]):
                if not QCopy.gathering(position_at[own], 8):
                    return {}
                reads[value] = int(part_at[own].flat[0]), position_at[own]
            else:
                needed.update(activations(node))
    return {} if state.input in needed else reads


def _split(
    graph: ir.Graph, state: State, parts: list[_Part], reads: dict[ir.Value, tuple[int, Array]]
) -> None:
    first, last = GraphBuilder(graph, before=graph[0]), GraphBuilder(graph)
    last.tensor_names, last.node_names = first.tensor_names, first.node_names
    first.tensor_names.reserve([*map(name_of, tensors(graph)), *graph.initializers])
    first.node_names.reserve(node.name or "" for node in graph)
    states = []
    for number, part in enumerate(parts):
        x = first.new_tensor(f"{name_of(state.input)}.{number}", shape_of(part.value))
        if fixed := find_qparams(state.input):
            set_qparams(x, fixed)
        y = _reshape(last, part.value, shape_of(x), f"{name_of(x)}.next")
        states.append(State(x, y))
    for value in filter(reads.__contains__, list(tensors(graph))):
        number, index = reads[value]
        builder = GraphBuilder(graph, before=value.producer())
        builder.tensor_names, builder.node_names = first.tensor_names, first.node_names
        copy = _gather(builder, states[number].input, index, f"{name_of(value)}.part")
        copy.metadata_props.update(value.metadata_props)
        value.replace_all_uses_with(copy, replace_graph_outputs=True)
        copy.name, value.name = value.name, copy.name
    others = [each for each in states_of(graph) if each.input is not state.input]
    used = [each for each in states if each.input.uses()]
    set_states(graph, [*others, *used])
    remove_unused(graph)


def _reshape(builder: GraphBuilder, x: ir.Value, shape: tuple[int, ...], name: str) -> ir.Value:
    y = builder.new_tensor(name, shape)
    sizes = builder.new_constant(f"{name}.shape", np.array(shape, np.int64))
    builder.emit("Reshape", [x, sizes], [y], name)
    return y


def _gather(builder: GraphBuilder, x: ir.Value, index: Array, name: str) -> ir.Value:
    """x.flat[index]"""
    size = math.prod(shape_of(x))
    if np.array_equal(index.ravel(), np.arange(size)):
        return _reshape(builder, x, index.shape, name)
    flat, y = _reshape(builder, x, (size,), f"{name}.flat"), builder.new_tensor(name, index.shape)
    indices = builder.new_constant(f"{name}.indices", index.astype(np.int64))
    builder.emit("Gather", [flat, indices], [y], name)
    return y
