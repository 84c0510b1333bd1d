"""Recovering a first step whose initial values were constants, and so have been folded into it."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import onnx_ir as ir

from capsc.frontends.loops.cells import Cell, Step
from capsc.frontends.loops.index import GraphIndex
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Unsupported
from capsc.ir.attributes import attributes_of
from capsc.ir.graph import Array, activations, constant_of, dtype_of, new_value, shape_of, tensors

_MOST_GUESSES = 16


def add_first_step(cell: Cell, index: GraphIndex) -> None:
    """Guess the initial values, fold the cell on them, and look for the result in the graph.

    If no guess is right, that step stays before the loop as layers of its own.
    """
    items = {x: item for x in cell.scanned if (item := _item_before(cell.column(x), index))}
    if len(items) < len(cell.scanned):
        return
    given = items | {x: x for x in cell.invariant}
    for guess in itertools.islice(_guesses(cell, index), _MOST_GUESSES):
        try:
            step = _folded(cell, index, given, guess)
        except Unsupported:
            continue
        if all(step.get(y) is cell.steps[0][x] for x, y in cell.carried.items()):
            cell.steps.insert(0, step)
            return


def _item_before(items: Sequence[ir.Value], index: GraphIndex) -> ir.Value | None:
    """The slice that comes before these, which lie evenly in one tensor."""
    if not (sequence := index.sequence(items[:2])):
        return None
    base, (first, second) = sequence
    alike = (x for x in tensors(index.graph) if x.shape == items[0].shape)
    views = ((x, *index.view(x)) for x in alike)
    wanted = 2 * first - second
    return next((x for x, of, at in views if of is base and np.array_equal(at, wanted)), None)


def _guesses(cell: Cell, index: GraphIndex) -> Iterator[tuple[Array, ...]]:
    """For each carried value: zeros, or a constant of its shape that the cell does not read."""
    own = {x for node in cell.nodes for x in node.inputs}
    others = [x for x in index.graph.initializers.values() if x not in own]
    choices = []
    for x in cell.carried:
        alike = (y for y in others if (y.shape, y.dtype) == (x.shape, x.dtype))
        arrays = (array for y in alike if (array := constant_of(y)) is not None and array.any())
        choices.append([np.zeros(shape_of(x), dtype_of(x)), *arrays])
    return itertools.product(*choices)


def _folded(cell: Cell, index: GraphIndex, given: Step, initial: Sequence[Array]) -> Step:
    """The tensors of the graph that the cell computes from `given` and those initial values."""
    b = FoldingBuilder("step", ())
    constants = {x: b.constant(array) for x, array in zip(cell.carried, initial, strict=True)}
    copies = {x: new_value(f"input{n}", shape_of(x), dtype_of(x)) for n, x in enumerate(given)}
    originals = {copies[x]: value for x, value in given.items()}
    copies |= constants
    copy_nodes(b, cell.nodes, copies)
    for node in b.graph:
        inputs = [originals.get(x) for x in activations(node)]
        twin = index.find(index.kind_of(node), inputs)
        if twin is None and _is_plain_product(node):
            twin = index.find(index.kind_of(ir.node("MatMul", node.inputs[:2])), inputs)
        originals.update(zip(node.outputs, twin.outputs if twin else (), strict=False))
        if twin is None and _adds_zero(node) and activations(node)[0] in originals:
            originals[node.outputs[0]] = originals[activations(node)[0]]
    return {x: originals[copy] for x, copy in copies.items() if copy in originals} | constants


def _adds_zero(node: ir.Node) -> bool:
    """An exporter may have removed such a node."""
    terms = {"Add": node.inputs, "Sub": node.inputs[1:]}.get(node.op_type, ())
    return any(map(_is_zero, terms)) and activations(node)[0].shape == node.outputs[0].shape


def _is_plain_product(node: ir.Node) -> bool:
    """Whether it is a Gemm that an exporter may have written as a MatMul."""
    defaults = {"alpha": 1, "beta": 1, "transA": 0, "transB": 0}
    is_plain = node.op_type == "Gemm" and defaults | attributes_of(node) == defaults
    return is_plain and all(map(_is_zero, node.inputs[2:]))


def _is_zero(value: ir.Value | None) -> bool:
    return (array := constant_of(value)) is not None and not array.any()


def copy_nodes(b: FoldingBuilder, nodes: Sequence[ir.Node], copies: Step) -> None:
    """Add those nodes to another graph. `copies` has their inputs there, and gains the rest."""
    for node in nodes:
        b.begin(node.name or node.op_type)
        for x in node.inputs:
            if x is not None and x not in copies:
                copies[x] = b.constant(np.asarray(constant_of(x)))
        results = b.copy_node(node, [x and copies[x] for x in node.inputs])
        copies.update(zip(node.outputs, results, strict=True))
