"""Which nodes to fuse into loop nests."""

import math
from collections.abc import Collection, Iterator, Mapping

import networkx as nx
import onnx_ir as ir

from capsc.ir.editing import sole_consumer
from capsc.ir.graph import activations, constant_of, shape_of
from capsc.passes.quantize.nests.signatures import ARITHMETIC, FUNCTIONS, TABULATED, Signature
from capsc.passes.quantize.nests.views import Views
from capsc.passes.quantize.rules.pools import is_global_pool

_MOST_NODES = 1000
"""In one nest. Its code grows with them, and the time to schedule it faster still."""
_LEAST_WORK = 256
"""The elements that a nest must loop over to repay its code with speed alone."""
_ELEMENTWISE = (*ARITHMETIC, *FUNCTIONS, *TABULATED)
_MAGNIFIERS = ("Log", "Reciprocal", "Sqrt")
_KEEP_RATIOS = (
    *(
        "Add",
        "Clip",
        "GlobalAveragePool",
        "Div",
        "Max",
        "Mul",
        "Pow",
        "Reciprocal",
        "ReduceMean",
        "ReduceSum",
        "Relu",
    ),
    "Sqrt",
)
"""The nodes whose result is only as precise, relative to its size, as their operands are."""


def normalisers(signatures: Mapping[ir.Node, Signature], views: Views) -> set[ir.Value]:
    """The tensors whose small values matter as much as their large ones.

    They are divisors, the arguments of roots and logarithms, and the terms and factors of those.
    """
    found: set[ir.Value] = set()
    for node in reversed(list(signatures)):
        operands = list(node.inputs[1:]) if node.op_type == "Div" else []
        power = constant_of(node.inputs[1]) if node.op_type == "Pow" else None
        if (
            node.op_type in _MAGNIFIERS
            or (power is not None and power.flat[0] < 1)
            or (node.op_type in _KEEP_RATIOS and node.outputs[0] in found and not _squares(node))
        ):
            operands = list(node.inputs)
        found.update(views[x].base for x in activations(node) if x in operands)
    return found


def _squares(node: ir.Node) -> bool:
    return node.op_type == "Pow" or (node.op_type == "Mul" and node.inputs[0] is node.inputs[1])


def find_groups(
    graph: ir.Graph,
    signatures: Mapping[ir.Node, Signature],
    views: Views,
    relative: Collection[ir.Value],
    eager: bool = False,
) -> Iterator[list[ir.Node]]:
    """Each group is in the graph's order, and no path leaves it and comes back."""
    for group in _connected(graph, signatures, views, relative):
        members: dict[ir.Node, None] = {}
        for node in group:
            is_first = not any(base.producer() in members for base in views.bases(node))
            is_shared = any(reader not in group for reader in views.readers(node.outputs[0]))
            if is_first and (node.op_type == "GlobalAveragePool" or is_global_pool(node)):
                # By itself, a pool takes int8 a row at a time. A norm needs the image whole anyway.
                if sum(reader in group for reader in views.readers(views.bases(node)[0])) > 1:
                    members[node] = None
            elif (
                not is_first
                or (eager and node.op_type in _ELEMENTWISE)
                or _may_start(node, signatures[node], is_shared, relative)
            ):
                members[node] = None
        if (eager and len(members) > 1) or _is_worthwhile(members, signatures, views, relative):
            yield list(members)


def _connected(
    graph: ir.Graph,
    signatures: Mapping[ir.Node, Signature],
    views: Views,
    relative: Collection[ir.Value],
) -> list[dict[ir.Node, None]]:
    """Each node joins the groups that feed it, unless that would close a cycle.

    Windows and slices of a tensor need it whole, so a group ends there if 16 bits can hold it.
    """
    flow: nx.DiGraph[ir.Node] = nx.DiGraph()
    leaders, moves = nx.utils.UnionFind(), set(views.moves)
    for node in (node for node in graph if node not in moves):
        read = [(view, p) for x in activations(node) if (p := (view := views[x]).base.producer())]
        flow.add_node(node)
        flow.add_edges_from((leaders[producer], node) for _, producer in read)
        for view, producer in read if node in signatures else ():
            if producer in signatures and (view.is_whole or view.base in relative):
                _merge(flow, leaders, leaders[producer], leaders[node])
    groups: dict[ir.Node, dict[ir.Node, None]] = {}
    for node in signatures:
        groups.setdefault(leaders[node], {})[node] = None
    return list(groups.values())


def _merge(
    flow: "nx.DiGraph[ir.Node]", leaders: nx.utils.UnionFind, earlier: ir.Node, later: ir.Node
) -> None:
    if earlier is later or leaders.weights[earlier] + leaders.weights[later] > _MOST_NODES:
        return
    if any(nx.has_path(flow, step, later) for step in flow[earlier] if step is not later):
        return
    leaders.union(earlier, later)
    kept, gone = (earlier, later) if leaders[later] is earlier else (later, earlier)
    flow.add_edges_from([(source, kept) for source in flow.pred[gone] if source is not kept])
    flow.add_edges_from([(kept, target) for target in flow[gone] if target is not kept])
    flow.remove_node(gone)


def _may_start(
    node: ir.Node, signature: Signature, is_shared: bool, relative: Collection[ir.Value]
) -> bool:
    """A nest does not start with what a table, a clamp or another tuned kernel does for less."""
    if node.op_type in ("Clip", "Conv", "Relu", "Squash"):
        return False
    source = (x := activations(node)[0]).producer()
    if node.op_type == "ReduceSum" and source and source.op_type == "Mul" and sole_consumer(x):
        return False  # the rule of that product takes the sum
    if signature.along or node.outputs[0] in relative:
        return True
    if node.op_type not in ARITHMETIC or is_shared:
        return False
    shapes = [shape_of(x) for x in activations(node)]
    return node.op_type not in ("Add", "Sub") or len(shapes) == 1 or shapes[0] != shapes[1]


def _is_worthwhile(
    members: Collection[ir.Node],
    signatures: Mapping[ir.Node, Signature],
    views: Views,
    relative: Collection[ir.Value],
) -> bool:
    """Whether it keeps a normaliser precise, or saves the passes between several reductions."""
    reductions = [node for node in members if signatures[node].along]
    for y in (node.outputs[0] for node in reductions):
        if y in relative and any(reader in members for reader in views.readers(y)):
            return True
    work = sum(math.prod(shape_of(activations(node)[0])) for node in reductions)
    return len(reductions) > 1 and work >= _LEAST_WORK
