"""Replacing the steps of a cell by one loop, and its many slices and joins by a few moves."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capsc.frontends.loops.cells import Cell
from capsc.frontends.loops.first_step import copy_nodes
from capsc.frontends.loops.index import GraphIndex
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.ir.editing import collect_initializers, remove_unused
from capsc.ir.graph import Array, Shape, activations, constant_of, name_of, shape_of, tensors
from capsc.ir.graph_builder import GraphBuilder
from capsc.ir.movement import moved_labels, only_moves
from capsc.ir.ops import FloatLoop, QCopy
from capsc.ir.ops.copy import positions
from capsc.ir.ops.loop import encode_body
from capsc.ir.rewriting import hand_over


def roll(cell: Cell, index: GraphIndex) -> None:
    graph, escaping, count = index.graph, cell.escaping(), len(cell.steps)
    stacked = [y for y, steps in escaping.items() if steps != [count - 1]]
    last = [y for y in escaping if y not in stacked]
    op = FloatLoop(
        body_model=encode_body(_body(cell, [*stacked, *last])),
        iterations=count,
        scanned=len(cell.scanned),
        carried=len(cell.carried),
        stacked=len(stacked),
    )
    name = (
        re.sub(r"(_\d+)?(;.*)?$", "", (cell.anchor.producer() or cell.nodes[0]).name or "")
        or "loop"
    )
    b = _Moves(graph, name)
    inputs = [b.stack(cell.column(x), index) for x in cell.scanned] + cell.invariant
    for first in (cell.steps[0][x] for x in cell.carried):
        array = constant_of(first)
        inputs.append(first if array is None else b.new_constant(f"{name}.initial", array))
    outputs = [b.new_tensor(f"{name}.result", shape) for shape in op.output_shapes()]
    b.insert(loop := op.to_node(graph, inputs, outputs, name))
    for y, output in zip(last, outputs[len(stacked) :], strict=True):
        hand_over(y, output)
    items = [{cell.steps[at][y]: at for at in escaping[y]} for y in stacked]
    for output, steps in zip(outputs, items, strict=False):
        _read_from_stack(b, output, steps, list(index.places))
    graph.sort()
    remove_unused(graph)
    collect_initializers(graph)
    if all(node.name != name for node in graph):  # an unrolled node held it until now
        loop.name = name


def _body(cell: Cell, results: Sequence[ir.Value]) -> ir.Model:
    b = FoldingBuilder("body", ())
    inputs = (*cell.scanned, *cell.invariant, *cell.carried)
    copies = {x: b.new_tensor("input", shape_of(x)) for x in inputs}
    b.graph.inputs.extend(copies.values())
    copy_nodes(b, cell.nodes, copies)
    for y in (*results, *cell.carried.values()):
        b.add_output(b.tensor_names.fresh("output"), copies[y])
    return b.finish()


class _Moves(GraphBuilder):
    """Appends nodes that move data. The graph must be sorted afterwards."""

    def __init__(self, graph: ir.Graph, name: str) -> None:
        super().__init__(graph)
        self._name = name
        self.tensor_names.reserve([*map(name_of, tensors(graph)), *graph.initializers])
        self.node_names.reserve(node.name or "" for node in graph)

    def _add(self, op_type: str, inputs: list[ir.Value], shape: Shape, **more: int) -> ir.Value:
        y = self.new_tensor(f"{self._name}.{op_type.lower()}", shape)
        self.emit(op_type, inputs, [y], name_of(y), more)
        return y

    def reshape(self, x: ir.Value, shape: Shape) -> ir.Value:
        sizes = self.new_constant(f"{self._name}.shape", np.array(shape, np.int64))
        return self._add("Reshape", [x, sizes], shape)

    def gather(self, x: ir.Value, index: Array) -> ir.Value:
        """x.flat[index]"""
        size = math.prod(shape_of(x))
        if np.array_equal(index.ravel(), np.arange(size)):
            return self.reshape(x, index.shape)
        indices = self.new_constant(f"{self._name}.indices", np.asarray(index, np.int64))
        return self._add("Gather", [self.reshape(x, (size,)), indices], index.shape)

    def stack(self, items: Sequence[ir.Value], index: GraphIndex) -> ir.Value:
        if (sequence := index.sequence(items)) and _is_strided(sequence[1]):
            return self.gather(*sequence)
        shape = shape_of(items[0])
        rows = [self.reshape(item, (1, *shape)) for item in items]
        return self._add("Concat", rows, (len(items), *shape), axis=0)


def _is_strided(index: Array) -> bool:
    return bool(index.size and QCopy.gathering(index, 8))


def _read_from_stack(
    b: _Moves, stack: ir.Value, items: dict[ir.Value, int], nodes: Sequence[ir.Node]
) -> None:
    """Take from `stack` its `items`, or rather whatever the graph joins them into."""
    rows = positions(shape_of(stack))
    labels = {item: np.asarray(rows[at]) for item, at in items.items()}
    for node in nodes:
        inputs = activations(node)
        if only_moves(node) and all(x in labels for x in inputs):
            moved = moved_labels(node, [labels[x] for x in inputs])
            labels.update(zip(node.outputs, moved, strict=True))
        elif node.op_type == "Concat":
            _join_runs(b, node, stack, labels)
    needed = {
        y
        for y in labels
        if y.is_graph_output() or any(node.outputs[0] not in labels for node in y.consumers())
    }
    for y in reversed(labels):
        if y in needed and _is_strided(labels[y]):
            hand_over(y, b.gather(stack, labels[y]))
        elif y in needed and (producer := y.producer()):
            needed.update(activations(producer))


def _join_runs(b: _Moves, concat: ir.Node, stack: ir.Value, labels: dict[ir.Value, Array]) -> None:
    """In a Concat that has other inputs too, make each run of items one input."""
    inputs: list[ir.Value | None] = []
    for is_labelled, group in itertools.groupby(filter(None, concat.inputs), labels.__contains__):
        run = list(group)
        if is_labelled and len(run) > 1:
            index = np.concatenate([labels[x] for x in run], concat.attributes.get_int("axis", 0))
            run = [b.gather(stack, index)] if _is_strided(index) else run
        inputs += run
    concat.resize_inputs(len(inputs))
    for number, x in enumerate(inputs):
        concat.replace_input_with(number, x)
