"""Naming the axes of a nest, so that its reshapes and transposes vanish.

Every axis of every tensor becomes a run of the nest's axes. A reshape of 48 to 6 × 8 splits one in
two wherever it occurs, and axes that meet in a node become one. Where no naming can express a
view, such as overlapping windows, the reader gathers from its base instead.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, shape_of
from capsc.ir.nest.program import Axes
from capsc.passes.quantize.nests.signatures import Labels, Signature
from capsc.passes.quantize.nests.views import View, Views


class Unfusable(Exception):
    """The nest must do without this node."""

    def __init__(self, node: ir.Node) -> None:
        super().__init__(node.name)
        self.node = node


class _Clash(Exception):
    """Two runs of axes cannot be made one."""


@dataclass(eq=False)
class Axis:
    extent: int
    nodes: frozenset[ir.Node] = frozenset()
    """Those that loop over it. None of them may come to do so twice."""
    parts: tuple["Axis", ...] = ()
    """What it has turned out to be: another axis, or an outer and an inner one."""


def _leaves(axes: Iterable[Axis]) -> list[Axis]:
    found: list[Axis] = []
    for axis in axes:
        found += _leaves(axis.parts) if axis.parts else [axis] * (axis.extent > 1)
    return found


@dataclass(frozen=True)
class Read:
    """How a node reads a view. With no loops, the base has the node's axes already."""

    view: View
    loops: Sequence[tuple[Axis, int]] | None


@dataclass(frozen=True)
class Weights:
    """A constant with one axis for each of `axes`."""

    array: Array
    axes: Sequence[Axis]


@dataclass
class Space:
    """The loops of one node."""

    labels: dict[int | None, Axis] = field(default_factory=dict)
    operands: list[Read | Weights] = field(default_factory=list)

    def axes(self, labels: Iterable[int | None]) -> list[Axis]:
        return [self.labels[label] for label in labels if label in self.labels]


class Naming:
    """The axes of the nodes of one nest, which come in the graph's order."""

    def __init__(self, signatures: Mapping[ir.Node, Signature], views: Views) -> None:
        self.spaces: dict[ir.Node, Space] = {}
        self.results: dict[ir.Value, list[Axis]] = {}
        self._trail: list[tuple[Axis, frozenset[ir.Node]]] = []
        for node, signature in signatures.items():
            self._visit(node, signature, views)
        for operand in (operand for space in self.spaces.values() for operand in space.operands):
            if isinstance(operand, Weights):
                self._split_repeats(operand.array, operand.axes)
        order = self._order(signatures)
        self._numbers = {axis: number for number, axis in enumerate(order)}
        self.extents = [axis.extent for axis in order]

    def numbers(self, axes: Iterable[Axis]) -> Axes:
        """The program's axes that these consist of, outermost first."""
        return tuple(self._numbers[leaf] for leaf in _leaves(axes))

    def strides(self, loops: Iterable[tuple[Axis, int]]) -> dict[int, int]:
        found = {}
        for axis, stride in loops:
            for leaf in reversed(_leaves([axis]) if stride else []):
                found[self._numbers[leaf]], stride = stride, stride * leaf.extent
        return found

    def _visit(self, node: ir.Node, signature: Signature, views: Views) -> None:
        space = self.spaces[node] = Space()
        for operand, labels in signature.operands:
            shape = shape_of(operand) if isinstance(operand, ir.Value) else operand.shape
            axes = _labelled(space, node, labels, shape)
            if isinstance(operand, ir.Value):
                space.operands.append(self._read(node, views[operand], axes))
            else:
                space.operands.append(Weights(operand, axes))
        self.results[node.outputs[0]] = space.axes(signature.result)

    def _read(self, node: ir.Node, view: View, axes: Sequence[Axis]) -> Read:
        loops = [(Axis(extent), stride) for extent, stride in view.loops]
        if not self._try(axes, [axis for axis, _ in loops]):
            raise Unfusable(node)
        stored = [axis for axis, stride in sorted(loops, key=lambda loop: -loop[1]) if stride]
        is_named = view.base in self.results and view.is_whole
        return Read(
            view, None if is_named and self._try(self.results[view.base], stored) else loops
        )

    def _split_repeats(self, array: Array, axes: Sequence[Axis]) -> None:
        """Give the copies of a tiled or repeated constant an axis, which it then does without."""
        for place, axis in enumerate(axes):
            rows = np.moveaxis(array, place, 0).reshape(axis.extent, -1)
            if (rows == rows[0]).all():
                continue
            divisors = [n for n in range(2, axis.extent) if axis.extent % n == 0]
            periods = (n for n in divisors if (rows[n:] == rows[:-n]).all())
            runs = (n for n in divisors[::-1] if (rows == rows[::n].repeat(n, 0)).all())
            for inner in (*itertools.islice(periods, 1), *itertools.islice(runs, 1)):
                self._try([axis], [Axis(axis.extent // inner), Axis(inner)])

    def _try(self, first: Sequence[Axis], second: Sequence[Axis]) -> bool:
        """Make two runs of axes the same, or change nothing."""
        self._trail.clear()
        try:
            self._unify(list(first), list(second))
        except _Clash:
            for axis, nodes in reversed(self._trail):
                axis.nodes, axis.parts = nodes, ()
            return False
        return True

    def _unify(self, first: list[Axis], second: list[Axis]) -> None:
        while (first := _leaves(first)) and (second := _leaves(second)):
            short, long = sorted((first[-1], second[-1]), key=lambda axis: axis.extent)
            self._trail += [(short, short.nodes), (long, long.nodes)]
            if short is long:
                del first[-1], second[-1]
            elif long.extent % short.extent or short.nodes & long.nodes:
                raise _Clash
            else:
                short.nodes |= long.nodes
                long.parts = Axis(long.extent // short.extent, long.nodes), short

    def _order(self, signatures: Mapping[ir.Node, Signature]) -> list[Axis]:
        """One order of all axes that suits the largest nodes best. Reduced axes tend to be last."""
        runs = []
        for node, signature in signatures.items():
            space = self.spaces[node]
            first = signature.operands[0][1] if len(signature.operands) == 1 else ()
            runs.append(
                _leaves(space.axes(dict.fromkeys((*first, *signature.result, *space.labels))))
            )
        order: list[Axis] = []
        for run in sorted(runs, key=lambda run: -math.prod(axis.extent for axis in run)):
            place = len(order)
            for axis in reversed(run):
                if axis in order:
                    place = min(place, order.index(axis))
                else:
                    order.insert(place, axis)
        return order


def _labelled(space: Space, node: ir.Node, labels: Labels, shape: Sequence[int]) -> list[Axis]:
    """An axis of size 1 broadcasts, whatever its label."""
    return [
        space.labels.setdefault(label, Axis(size, frozenset([node]))) if size > 1 else Axis(1)
        for label, size in zip(labels, shape, strict=True)
    ]
