"""A record of the routing layers that are left unfused, so that their cost can be told."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import onnx_ir as ir

from capsc.frontends.capsules import regions
from capsc.frontends.capsules.layout import VIEWS, behind
from capsc.ir.errors import describe
from capsc.ir.graph import activations, name_of

_KEY = "capsc.unfused_routing"
_SPREAD = VIEWS | {"Expand", "Tile"}
_COUPLERS = {"Exp", "Sigmoid", "Softmax"}
_VOTED, _SUMMED, _COMPARED, _COUPLED = range(4)
"""How far through a pass a tensor is: see `_last_weighing`."""


@dataclass(frozen=True)
class Unfused:
    where: str
    """A description of one of its nodes."""
    why: str
    """Worded to follow "because"."""
    tensors: frozenset[str]
    """The names of all that it computes from its predictions."""


def unfused_routings(graph: ir.Graph) -> list[Unfused]:
    """Those of a graph that `recognize` has seen. Files do not keep them."""
    return list(graph.meta.get(_KEY, ()))


def record_unfused(graph: ir.Graph, left: dict[ir.Value, tuple[ir.Node, str]]) -> None:
    """`left` has the last node and the reason for the predictions that we tried to fuse."""
    found = [_unfused(p, last, why) for p, (last, why) in left.items()]
    for p, last in _other_routings(graph):
        other = _unfused(p, last, "it is neither dynamic nor self-attention routing")
        if all(other.tensors.isdisjoint(each.tensors) for each in found):
            found.append(other)
    graph.meta[_KEY] = tuple(found)


def _unfused(p: ir.Value, last: ir.Node, why: str) -> Unfused:
    assert p.graph is not None
    between = set(_downstream(behind(p, _SPREAD), p.graph)) & _upstream(last)
    return Unfused(describe(last), why, frozenset(name_of(y) for n in between for y in n.outputs))


def _other_routings(graph: ir.Graph) -> Iterator[tuple[ir.Value, ir.Node]]:
    """The predictions and the last weighted sum of EM routing and its like."""
    nodes = list(graph)
    readers: dict[ir.Value, list[int]] = defaultdict(list)
    for place, node in enumerate(nodes):
        for x in activations(node):
            readers[behind(x, _SPREAD)].append(place)
    products = [n for n in nodes if n.op_type in regions.PRODUCTS and len(activations(n)) > 1]
    for p in dict.fromkeys(behind(x, _SPREAD) for node in products for x in activations(node)):
        if (last := _last_weighing(p, nodes[readers[p][0] : readers[p][-1] + 1])) is not None:
            yield p, last


def _last_weighing(p: ir.Value, nodes: list[ir.Node]) -> ir.Node | None:
    """The last product of `p` with couplings that come from comparing `p` with its own sums.

    A norm also compares a tensor with its sums, but takes no exponential of the result. A gate or
    an attention pooling takes one, but compares nothing.
    """
    stages, last = {p: _VOTED}, None
    for node in _downstream(p, nodes):
        read = [x for x in activations(node) if x in stages]
        stage = max(stages[x] for x in read)
        reads_p = any(behind(x, _SPREAD) is p for x in read)
        if stage == _COUPLED and reads_p and node.op_type in regions.PRODUCTS:
            last = node
        elif stage == _COMPARED and node.op_type in _COUPLERS:
            stage = _COUPLED
        elif stage == _SUMMED and reads_p:
            stage = _COMPARED
        elif stage == _VOTED and node.op_type in regions.SUMS:
            stage = _SUMMED
        stages |= dict.fromkeys(node.outputs, stage)
    return last


def _downstream(value: ir.Value, nodes: Iterable[ir.Node]) -> Iterator[ir.Node]:
    """The `nodes` that depend on `value` through no convolution or dense layer."""
    reached = {value}
    for node in nodes:
        if node.op_type not in regions.LAYERS and not reached.isdisjoint(node.inputs):
            reached.update(node.outputs)
            yield node


def _upstream(last: ir.Node) -> set[ir.Node]:
    """`last`, and the nodes that it depends on."""
    assert last.graph is not None
    found = {last}
    for node in reversed(last.graph):
        if node in found:
            found.update(node.predecessors())
    return found
