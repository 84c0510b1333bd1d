"""Tensors that exist only as an index into another, until an op needs them in memory."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import Builder, qparams
from capsc.ir.graph import Array, Shape, activations, dtype_of, name_of, shape_of
from capsc.ir.ops import IntegerOp, QCopy
from capsc.ir.ops.copy import positions
from capsc.ir.quantization import set_qparams

MOST_AXES_TO_PERMUTE = 6
"""Every permutation is tried, and six axes have 720."""


@dataclass(frozen=True)
class View:
    """base.flat[index]"""

    base: ir.Value
    index: Array

    @classmethod
    def of(cls, value: ir.Value) -> "View":
        return cls(value, positions(shape_of(value)))

    @property
    def is_permutation(self) -> bool:
        size = math.prod(shape_of(self.base))
        return self.index.size == size and bool(
            np.bincount(self.index.ravel(), minlength=size).all()
        )

    @property
    def is_in_order(self) -> bool:
        return np.array_equal(self.index.ravel(), positions(shape_of(self.base)).ravel())


def long_axes(index: Array) -> list[int]:
    """The axes of more than one element, from that with the longest steps through memory."""
    axes = [axis for axis, size in enumerate(index.shape) if size > 1]
    return sorted(axes, key=lambda a: -abs(int(np.diff(np.moveaxis(index, a, -1).flat[:2])[0])))


def ordering_perm(index: Array, preferred: Shape) -> tuple[int, ...] | None:
    """The transposition that puts `index` in order; of several, one that gives this shape."""
    if index.ndim > MOST_AXES_TO_PERMUTE:
        return None
    order = long_axes(index)
    perms = [
        perm
        for perm in itertools.permutations(range(index.ndim))
        if [axis for axis in perm if index.shape[axis] > 1] == order
    ]
    if not np.array_equal(index.transpose(perms[0]).ravel(), np.arange(index.size)):
        return None
    identity = tuple(range(index.ndim))
    return min(perms, key=lambda p: (index.transpose(p).shape != preferred, p != identity))


class Layout:
    """The new graph, and where each tensor of the old one lies in it."""

    def __init__(self, name: str) -> None:
        self.builder = Builder(name)
        self.views: dict[ir.Value, View] = {}

    def input_view(self, node: ir.Node, number: int = 0) -> View:
        return self.views[activations(node)[number]]

    def gather(self, view: View, name: str) -> ir.Value:
        """A tensor that holds `view` in order. It takes a copy only if it must."""
        if view.is_in_order:
            return self.builder.reshape(view.base, view.index.shape)
        op = QCopy.gathering(view.index, qparams(view.base).bits)
        assert op is not None, "only views that one copy can gather are kept"
        return self.builder.add(op, [view.base], qparams(view.base), f"{name}.copy")

    def stored(self, old: ir.Value) -> ir.Value:
        """An old tensor, in memory in its own order."""
        view = self.views[old]
        value = self.gather(view, name_of(old))
        if not view.is_in_order:
            self.views[old] = View.of(value)
        return value

    def arranged(
        self, old: ir.Value, arrange: Callable[[Array], Array], name: str = ""
    ) -> ir.Value:
        """An old tensor, in memory in another order than its own."""
        view = self.views[old]
        if QCopy.gathering(arrange(view.index), qparams(old).bits) is None:
            view = View.of(self.stored(old))
        return self.gather(View(view.base, arrange(view.index)), name or name_of(old))

    def compact(self, old: ir.Value) -> View:
        """A view that is all of its base. A slice is copied, with its axes as they lay."""
        view = self.views[old]
        if not view.is_permutation:
            order = long_axes(view.index)
            perm = [axis for axis in range(view.index.ndim) if axis not in order] + order
            value = self.arranged(old, lambda index: index.transpose(perm))
            index = positions(shape_of(value)).transpose(np.argsort(perm).tolist())
            self.views[old] = View(value, index)
        return self.views[old]

    def add(self, node: ir.Node, op: IntegerOp, inputs: list[ir.Value]) -> ir.Value:
        """Append `op` in place of the old `node`, which has one output."""
        old = node.outputs[0]
        return self.builder.add(op, inputs, qparams(old), node.name or "", name_of(old))

    def keep(self, node: ir.Node, op: IntegerOp) -> None:
        """Run `op` as it is, with all its inputs and outputs in their own order."""
        builder, inputs = self.builder, [self.stored(value) for value in activations(node)]
        outputs = [builder.new_tensor(name_of(v), shape_of(v), dtype_of(v)) for v in node.outputs]
        builder.insert(op.to_node(builder.graph, inputs, outputs, node.name or ""))
        for old, new in zip(node.outputs, outputs, strict=True):
            set_qparams(new, qparams(old))
            self.views[old] = View.of(new)
