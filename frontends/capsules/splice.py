"""Replacing a region of the graph, after a numerical check that the new nodes compute the same."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import onnx_ir as ir

from capsc.frontends.capsules.layout import as_transpose, size_of
from capsc.frontends.capsules.probe import Probe
from capsc.ir.editing import remove_unused
from capsc.ir.graph import Array, Shape, name_of, shape_of, tensors
from capsc.ir.graph_builder import GraphBuilder
from capsc.ir.ops import FloatOp, Squash

_MAGNITUDES = np.array([1, 3, 0.3, 10, 0.1, 30, 0.03, 100, 0.01, 0.001, 0])
"""The sizes of the test inputs, typical ones first: a squash treats short and long ones apart."""
_TOLERANCE = 5e-5
"""The error allowed, relative to the largest output: some 400 times float32's epsilon."""
_JITTER = 1e-6
"""A relative change of the input, of a few float32 roundings, that measures the conditioning."""


class Splice(GraphBuilder):
    """A chain of new nodes from `source`, proposed as a new way to compute `target`."""

    def __init__(self, source: ir.Value, target: ir.Value, start: ir.Value | None = None) -> None:
        """The chain may `start` at a value that the graph already computes from `source`."""
        last = target.producer()
        assert last is not None and last.graph is not None
        super().__init__(last.graph, before=last)
        self.tensor_names.reserve([*map(name_of, tensors(self.graph)), *self.graph.initializers])
        self.node_names.reserve(node.name or "" for node in self.graph)
        self._source, self._target = source, target
        scope, slash, _ = (last.name or "").rpartition("/")
        self._scope = scope + slash
        """The exporter's scope, which new nodes stay in: `/digits/Div` gives `/digits/`."""
        self._end = start or source
        self._possible = True

    def arrange(self, index: Array) -> None:
        """Move the elements, so that each comes from the flat position that `index` gives."""
        if (transpose := as_transpose(index)) is None:
            self._possible = False
        elif (perm := transpose[1]) != tuple(sorted(perm)):
            self.reshape(transpose[0])
            self.standard("Transpose", tuple(transpose[0][axis] for axis in perm), perm=perm)
        self.reshape(index.shape)

    def reshape(self, shape: Shape) -> None:
        if shape != shape_of(self._end):
            self.standard("Reshape", shape, np.array(shape, np.int64))

    def standard(self, op_type: str, shape: Shape, *constants: Array, **attributes: Any) -> None:
        """Extend the chain by a standard op, whose result has `shape`."""
        output, name = self._next(op_type, shape)
        inputs = [self._end, *(self.new_constant(f"{name}.c", array) for array in constants)]
        self.emit(op_type, inputs, [output], name, attributes)
        self._end = output

    def capsule_op(self, op: FloatOp) -> None:
        output, name = self._next(type(op).__name__, op.output_shape(shape_of(self._end)))
        self.insert(op.to_node(self.graph, [self._end], output, name))
        self._end = output

    def commit(self, unit: float = 1.0) -> bool:
        """Use the chain if it agrees on inputs from 0 to 100 times `unit`; else drop it."""
        agreed = self._possible and self._agrees(unit * _MAGNITUDES)
        if agreed:
            self._target.replace_all_uses_with(self._end, replace_graph_outputs=True)
            self._end.name, self._target.name = self._target.name, self._end.name
        remove_unused(self.graph)
        return agreed

    def _agrees(self, magnitudes: Iterable[float]) -> bool:
        """Compare the old and the new subgraph on random inputs.

        Routing can amplify rounding errors, so the margin grows with the effect of `_JITTER`.
        """
        old, new = Probe(self._target, self._source), Probe(self._end, self._source)
        rng, size, compared = np.random.default_rng(0), size_of(self._source), 0
        for magnitude in magnitudes:
            x = magnitude * rng.normal(0.25, 1, size)
            expected, jittered = old(x), old(x * rng.normal(1, _JITTER, size))
            finite = np.isfinite(expected) & np.isfinite(jittered)
            expected, jittered, actual = expected[finite], jittered[finite], new(x)[finite]
            margin = _TOLERANCE * np.abs(expected).max(initial=0.02)
            margin += 10 * np.abs(jittered - expected).max(initial=0)
            if not (np.abs(actual - expected) <= margin).all():
                return False
            compared += expected.size
        return compared > 0

    def _next(self, op_type: str, shape: Shape) -> tuple[ir.Value, str]:
        """The output and the name of the chain's next node."""
        name = self.node_names.peek(self._scope + op_type)
        return self.new_tensor(f"{name}.out", shape), name


@contextmanager
def identity_squash(s: ir.Value, axis: int) -> Iterator[ir.Node]:
    """Temporarily put a Squash with a gain of 1 between `s` and its readers."""
    last = s.producer()
    assert last is not None and last.graph is not None
    graph = last.graph
    builder = GraphBuilder(graph)
    builder.tensor_names.reserve(map(name_of, tensors(graph)))
    result = builder.new_tensor(f"{s.name}.sums", shape_of(s))
    s.replace_all_uses_with(result, replace_graph_outputs=True)
    s.name, result.name = result.name, s.name
    squash = Squash(axis=axis, gain="1").to_node(graph, [s], result, f"{last.name}.Squash")
    graph.insert_after(last, squash)
    try:
        yield squash
    finally:
        if squash.graph is not None:
            result.replace_all_uses_with(s, replace_graph_outputs=True)
            s.name = result.name
            graph.remove(squash, safe=True)
