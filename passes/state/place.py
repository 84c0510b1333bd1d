"""Move the states of an integer graph out of the arena. Changes no bit of any port.

Until here, a state is an input and an output like any other. Afterwards, one `StateUpdate` writes
each, and only `QReadState` layers read it.
"""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.editing import remove_unused, sole_consumer
from capsc.ir.graph import Array, Shape, activations, name_of, shape_of, tensors
from capsc.ir.graph_builder import GraphBuilder
from capsc.ir.ops import IntegerOp, QConcat, QCopy, QPushState, QReadState, QWriteState, op_of
from capsc.ir.ops.copy import only_moves, positions
from capsc.ir.ports import Port, port_of, set_port
from capsc.ir.quantization import set_qparams
from capsc.ir.state import State, port_outputs, set_states, states_of
from capsc.passes.base import graph_pass
from capsc.passes.invariants import INTEGER, LAID_OUT, PORTS


@graph_pass(requires=[INTEGER, LAID_OUT, PORTS], ensures=[INTEGER, LAID_OUT, PORTS])
def place_states(model: ir.Model) -> None:
    graph = model.graph
    for number in range(len(states_of(graph))):
        states = states_of(graph)
        old = states[number]
        history = _history(old)
        new = _make_ring(graph, old, history) if history else _make_plain(graph, old)
        states[number] = new
        set_states(graph, states)
        remove_unused(graph)
        _read_through_layers(graph, new.output if history else new.input, new.output.producer())
        remove_unused(graph)


@dataclass(frozen=True)
class _History:
    """`concat` joins the frames that stay to the new ones, and so makes the window."""

    concat: ir.Node
    frames: ir.Value
    push: QPushState


def _history(state: State) -> _History | None:
    """Whether the state only carries the older frames of a window over to the next run."""
    kept = state.input
    while (node := sole_consumer(kept)) and only_moves(node):
        kept = node.outputs[0]
    if not node or not isinstance(op := op_of(node), QConcat) or len(activations(node)) != 2:
        return None
    window, newest_first = node.outputs[0], activations(node)[1] is kept
    frames = activations(node)[0 if newest_first else 1]
    carried, read = _positions_in(window, state.output), _positions_in(state.input, kept)
    if carried is None or read is None:
        return None
    count, length = shape_of(frames)[op.axis], shape_of(kept)[op.axis]
    staying = np.arange(length) + (0 if newest_first else count)
    wanted = positions(shape_of(window)).take(staying, op.axis)
    if not np.array_equal(carried[read], wanted.ravel()):
        return None
    push = QPushState(axis=op.axis, newest_first=int(newest_first), bits=op.bits)
    return _History(node, frames, push)


def _positions_in(source: ir.Value, value: ir.Value) -> Array | None:
    """Where each element of `value` lies in `source`, if it is only a copy of some of that."""
    if value is source:
        return positions(shape_of(value)).ravel()
    node = value.producer()
    if not node or not only_moves(node):
        return None
    index, op = _positions_in(source, activations(node)[0]), op_of(node)
    return index[op.index().ravel()] if index is not None and isinstance(op, QCopy) else index


def _make_ring(graph: ir.Graph, old: State, history: _History) -> State:
    """The state becomes the whole window, so that its readers find all of it in one place."""
    window, name = history.concat.outputs[0], name_of(old.input)
    shape = shape_of(window)
    editor = Editor(graph, history.concat)
    old.input.name = editor.tensor_names.fresh(f"{name}.old")
    ring = editor.new_tensor(name, shape, qparams(window).dtype)
    ring.name = name
    set_qparams(ring, qparams(window))
    pushed = editor.add(history.push, [ring, history.frames], history.concat.name or name)
    if window in port_outputs(graph):
        copy = editor.read_all(pushed)
        set_port(copy, port_of(window))
        window.replace_all_uses_with(copy, replace_graph_outputs=True)
    for node, index in list(window.uses()):
        node.replace_input_with(index, pushed)
    for value, end in ((ring, old.input), (pushed, old.output)):
        set_port(value, Port(port_of(end).name, shape, tuple(range(len(shape)))))
    return State(ring, pushed)


def _make_plain(graph: ir.Graph, old: State) -> State:
    """The write comes as early as it can: once the value is made, and the last read is done."""
    needs = {old.output.producer(), *_users(old.input)}
    nodes = [*graph, None]
    last = max((number for number, node in enumerate(graph) if node in needs), default=-1)
    editor = Editor(graph, nodes[last + 1])
    write = QWriteState(bits=qparams(old.input).bits)
    written = editor.add(write, [old.input, old.output], f"{name_of(old.input)}.write")
    set_port(written, port_of(old.output))
    return State(old.input, written)


def _users(value: ir.Value) -> list[ir.Node]:
    """The nodes that read `value`, directly or through Reshapes, and those Reshapes."""
    found = list(value.consumers())
    for node in found:
        found += node.outputs[0].consumers() if node.op_type == "Reshape" else ()
    return found


def _read_through_layers(graph: ir.Graph, stored: ir.Value, update: ir.Node | None) -> None:
    """A slice reads only its part of the state. The other users share one read of it all."""
    order = {node: number for number, node in enumerate(graph)}
    for node in _users(stored):
        if isinstance(op := op_of(node), QCopy) and (read := QReadState.like(op)):
            old = node.outputs[0]
            value = Editor(graph, node).add(read, [stored], f"{name_of(old)}.read")
            value.metadata_props.update(old.metadata_props)
            old.replace_all_uses_with(value, replace_graph_outputs=True)
    remove_unused(graph)
    uses = [
        use
        for use in stored.uses()
        if use.node in order and (use.node is not update or use.idx > 0)
    ]
    if uses:
        first = min((use.node for use in uses), key=order.__getitem__)
        whole = Editor(graph, first).read_all(stored)
        for node, index in uses:
            node.replace_input_with(index, whole)


class Editor(GraphBuilder):
    """Inserts integer ops before a node, or else at the end."""

    def __init__(self, graph: ir.Graph, before: ir.Node | None) -> None:
        super().__init__(graph, before, separator=".")
        self.tensor_names.reserve(map(name_of, tensors(graph)))
        self.node_names.reserve(node.name or "" for node in graph)

    def add(self, op: IntegerOp, inputs: list[ir.Value], name: str) -> ir.Value:
        """The result has the parameters of the first input."""
        shape: Shape = op.output_shape(*map(shape_of, inputs))
        value = self.new_tensor(name, shape, op.dtype)
        set_qparams(value, qparams(inputs[0]))
        self.insert(op.to_node(self.graph, inputs, value, name))
        return value

    def read_all(self, stored: ir.Value) -> ir.Value:
        shape = shape_of(stored)
        extents, bits = (1, 1, math.prod(shape)), qparams(stored).bits
        read = QReadState(shape=shape, extents=extents, strides=(0, 0, 1), bits=bits)
        return self.add(read, [stored], f"{name_of(stored)}.read")
