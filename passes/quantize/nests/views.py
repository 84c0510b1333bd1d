"""Seeing through data movement: a tensor that only rearranges another is a view of it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, Shape, activations, constant_of, shape_of
from capsc.ir.movement import MOVES, moved_positions
from capsc.ir.ops import QCopy
from capsc.ir.ops.copy import positions
from capsc.ir.quantization import find_qparams


@dataclass(frozen=True)
class View:
    """The elements of `base` that the strided loops of `walk` visit."""

    base: ir.Value
    walk: QCopy

    @classmethod
    def of(cls, value: ir.Value) -> "View":
        shape = shape_of(value)
        return cls(value, QCopy(shape=shape, extents=(math.prod(shape),), strides=(1,)))

    @property
    def loops(self) -> list[tuple[int, int]]:
        """The extent and the stride of each, outermost first."""
        return [
            loop for loop in zip(self.walk.extents, self.walk.strides, strict=True) if loop[0] > 1
        ]

    @property
    def is_whole(self) -> bool:
        """Whether it only reshapes, transposes and broadcasts its base."""
        covered = 1
        for extent, stride in sorted(self.loops, key=lambda loop: loop[1]):
            if stride not in (0, covered):
                return False
            covered *= extent if stride else 1
        return covered == math.prod(shape_of(self.base))

    def splits_into(self, shape: Shape) -> bool:
        """Whether its loops and the axes of `shape` are both runs of one set of finer axes."""
        extents = [extent for extent, _ in self.loops]
        blocks = {math.prod(sizes[k:]) for sizes in (extents, shape) for k in range(len(sizes))}
        return all(large % small == 0 for small, large in itertools.pairwise(sorted(blocks)))


class Views:
    def __init__(self, graph: ir.Graph) -> None:
        self._views: dict[ir.Value, View] = {}
        self.moves: list[ir.Node] = []
        """The nodes whose results are all views, in the graph's order."""
        for node in graph:
            if (found := self._results(node)) and all(map(_is_readable, found, node.outputs)):
                self._views |= zip(node.outputs, found, strict=True)
                self.moves.append(node)

    def __getitem__(self, value: ir.Value) -> View:
        return self._views.get(value) or View.of(value)

    def bases(self, node: ir.Node) -> list[ir.Value]:
        """The tensors that a node really reads."""
        return list(dict.fromkeys(self[value].base for value in activations(node)))

    def readers(self, value: ir.Value) -> Iterator[ir.Node | None]:
        """The nodes that read `value` or a view of it. None stands for an output of the graph."""
        if value.is_graph_output():
            yield None
        for node in value.consumers():
            if node.outputs[0] in self._views:
                for output in node.outputs:
                    yield from self.readers(output)
            else:
                yield node

    def _results(self, node: ir.Node) -> list[View]:
        if node.domain or node.op_type not in (*MOVES, "Concat", "Gather"):
            return []
        if any(find_qparams(y) or y.dtype != ir.DataType.FLOAT for y in node.outputs):
            return []
        if len(bases := self.bases(node)) != 1 or not all(all(shape_of(y)) for y in node.outputs):
            return []
        walks = [QCopy.gathering(index, 8) for index in self._indices(node)]
        return [View(bases[0], walk) for walk in walks if walk] if all(walks) else []

    def _indices(self, node: ir.Node) -> list[Array]:
        inputs, axis = activations(node), node.attributes.get_int("axis", 0)
        if node.op_type == "Concat":
            parts = [self[x].walk.index() for x in inputs]
            return [np.concatenate(parts, axis)] if len(inputs) == len(node.inputs) else []
        if inputs != [node.inputs[0]]:
            return []
        if node.op_type == "Gather":
            picks, own = np.asarray(constant_of(node.inputs[1])), positions(shape_of(inputs[0]))
            moved = [own.take(picks, axis, mode="wrap")]
        else:
            moved = moved_positions(node)
        index = self[inputs[0]].walk.index().ravel()
        return [np.asarray(index[each]) for each in moved]


def _is_readable(view: View, value: ir.Value) -> bool:
    """A reshape across the loops of a view has to be stored, unless only other moves read it."""
    is_only_moved = all(node.op_type in MOVES for node in value.consumers())
    return is_only_moved or view.splits_into(shape_of(value))
