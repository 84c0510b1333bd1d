"""Recognising Squash, which is s times any function of |s|², and Length."""

import numpy as np
import onnx_ir as ir

from capsc.frontends.capsules.formulas import length_epsilon, uses_q
from capsc.frontends.capsules.layout import behind
from capsc.frontends.capsules.norms import Norms, squared_tensors
from capsc.frontends.capsules.splice import Splice
from capsc.ir.graph import Array
from capsc.ir.ops import Length, Squash


def fuse_squashes(graph: ir.Graph) -> None:
    for s in squared_tensors(graph):
        norms = Norms(s)
        scaled = {v for v, term in norms.terms.items() if term.kind == "scaled" and uses_q(term.f)}
        ends = {
            behind(value)
            for value in scaled
            if value.is_graph_output()
            or any(node.outputs[0] not in scaled for node in value.consumers())
        }
        for y in [value for value in norms.terms if value in ends]:
            _fuse_squash(norms, y)


def fuse_lengths(graph: ir.Graph) -> None:
    for s in squared_tensors(graph):
        norms = Norms(s)
        for y, term in reversed(norms.terms.items()):
            epsilon = length_epsilon(term.f) if term.kind == "gain" else None
            if epsilon is not None and (y.uses() or y.is_graph_output()):
                _fuse_length(norms, y, epsilon)


def _fuse_squash(norms: Norms, y: ir.Value) -> None:
    index, gain = norms.terms[y].index, norms.terms[y].f
    if (axis := _capsule_axis(norms, index)) is not None:
        splice = _view(norms, index, y)
        splice.capsule_op(Squash(axis=axis, gain=gain))
    else:
        splice = _view(norms, norms.capsules[None], y)
        splice.capsule_op(Squash(gain=gain))
        splice.arrange(np.argsort(norms.capsules, axis=None)[index])
    splice.commit()


def _fuse_length(norms: Norms, y: ir.Value, epsilon: float) -> None:
    wanted = norms.terms[y].index
    if wanted.size != len(norms.capsules):
        return
    views = [term.index for term in norms.terms.values() if term.is_view]
    for index in [*views, norms.capsules[None]]:
        if (axis := _capsule_axis(norms, index)) is not None:
            splice = _view(norms, index, y)
            splice.capsule_op(Length(axis=axis, epsilon=epsilon))
            splice.arrange(np.argsort(norms.owner[index].take(0, axis), axis=None)[wanted])
            splice.commit()
            return


def _capsule_axis(norms: Norms, index: Array) -> int | None:
    """The axis along which the capsules lie in this layout of s, if there is one."""
    owners = norms.owner[index]
    for axis in range(-1, -index.ndim - 1, -1):
        if index.shape[axis] == norms.capsules.shape[1] and not np.diff(owners, axis=axis).any():
            return axis
    return None


def _view(norms: Norms, index: Array, y: ir.Value) -> Splice:
    """Start a splice for `y` from s in the layout `index`, reusing a view that the graph has."""
    s = next(iter(norms.terms))
    for value, term in norms.terms.items():
        if value is y:
            break
        if term.is_view and value.uses() and np.array_equal(term.index, index):
            return Splice(s, y, start=value)
    splice = Splice(s, y)
    splice.arrange(index)
    return splice
