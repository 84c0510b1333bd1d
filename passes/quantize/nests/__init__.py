"""Fusing element-wise ops, reductions, softmaxes and small products into loop nests.

`Nests` finds them in a simplified float graph, and makes each one QNest. The tensors inside a nest
have no twins: they keep 32 bits or an exponent, and only its outputs are rounded to 8 or 16.
"""

import math
from collections.abc import Callable, Collection
from typing import TypeVar

import networkx as nx
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import IR_VERSION, name_of
from capsc.ir.ops import QNest
from capsc.ir.outputs import describe_outputs
from capsc.passes.quantize.chains import Chains
from capsc.passes.quantize.nests.axes import Naming, Unfusable
from capsc.passes.quantize.nests.groups import find_groups, normalisers
from capsc.passes.quantize.nests.lowering import Lowering, Nest
from capsc.passes.quantize.nests.signatures import Signature, signature_of
from capsc.passes.quantize.nests.views import Views
from capsc.passes.quantize.quantizer import Quantizer, Rule
from capsc.passes.quantize.rules import rule_for
from capsc.passes.quantize.tuning import layer_name

__all__ = ["Nests", "with_nests"]

T = TypeVar("T")


def with_nests(
    graph: ir.Graph, ranged: Collection[str], use: Callable[["Nests"], T], eager: bool = False
) -> T:
    """Call `use` with the graph's nests, less any node that turns out not to fit in one."""
    unfused: set[ir.Node] = set()
    while True:
        try:
            return use(Nests(graph, ranged, unfused, eager))
        except Unfusable as error:
            unfused.add(error.node)


class Nests:
    def __init__(
        self,
        graph: ir.Graph,
        ranged: Collection[str],
        without: Collection[ir.Node] = (),
        eager: bool = False,
    ) -> None:
        """`ranged` names the tensors that have a range. `eager` fuses element-wise ops even with no
        reduction among them, as suits the body of a loop: its layers are too small to repay a call.

        Raises Unfusable for a node that must be added to `without`.
        """
        self._graph, self._eager = graph, eager
        self._nests: dict[ir.Node, Nest] = {}
        """The nest of each node that is in one."""
        self._unread: set[ir.Node] = set()
        """The moves whose results only nests read, and so need not exist."""
        signatures = {
            node: signature
            for node in graph
            if node not in without
            and name_of(node.outputs[0]) in ranged
            and (signature := signature_of(node))
        }
        if eager or any(signature.along for signature in signatures.values()):
            self._find(signatures)

    def __contains__(self, node: ir.Node) -> bool:
        return node in self._nests

    def work(self) -> int:
        """The elements over which the nodes in nests loop, added up."""
        spaces = (nest.naming.spaces[node] for node, nest in self._nests.items())
        return sum(math.prod(axis.extent for axis in space.labels.values()) for space in spaces)

    def rules(self) -> dict[ir.Node, Rule]:
        """For every node. That of a node in a nest converts the whole nest."""
        chains = Chains(node for node in self._graph if node not in self)
        return {
            node: self._rule(node) if node in self else rule_for(node, chains)
            for node in self._graph
        }

    def _rule(self, node: ir.Node) -> Rule:
        return Rule(
            self._convert, "int16" if self._nests[node].signatures[node].along else "precise"
        )

    def in_order(self) -> list[ir.Node]:
        """The nodes to convert. The last of each nest stands for it, after all that it reads."""
        if not self._nests:
            return list(self._graph)
        flow: nx.DiGraph[ir.Node] = nx.DiGraph()
        places = {node: place for place, node in enumerate(self._graph)}
        for node in (node for node in self._graph if node not in self._unread):
            read = self._nests[node].inputs if node in self else node.inputs
            flow.add_node(reader := self._stand_in(node))
            flow.add_edges_from(
                (self._stand_in(p), reader) for x in read if x and (p := x.producer())
            )
        return list(nx.lexicographical_topological_sort(flow, places.__getitem__))

    def _stand_in(self, node: ir.Node) -> ir.Node:
        return next(reversed(self._nests[node].signatures)) if node in self else node

    def _find(self, signatures: dict[ir.Node, Signature]) -> None:
        views = Views(self._graph)
        relative = normalisers(signatures, views)
        outputs = describe_outputs(ir.Model(self._graph, ir_version=IR_VERSION))
        classes = {out.name for out in outputs if out.kind == "classes"}
        scores = {
            views[y].base for y in self._graph.outputs if y.name in classes and views[y].is_whole
        }
        for group in find_groups(self._graph, signatures, views, relative, self._eager):
            own = {node: signatures[node] for node in group}
            bases = dict.fromkeys(base for node in group for base in views.bases(node))
            results = [node.outputs[0] for node in group]
            nest = Nest(
                own,
                Naming(own, views),
                inputs=[base for base in bases if base.producer() not in own],
                outputs=[y for y in results if any(r not in own for r in views.readers(y))],
                relative=relative,
                scores=scores,
                tabulates_gates=self._eager,
            )
            self._nests |= dict.fromkeys(group, nest)
        if self._nests:
            readers = {
                move: [r for y in move.outputs for r in views.readers(y)] for move in views.moves
            }
            self._unread = {
                move for move in readers if all(r in self._nests for r in readers[move])
            }

    def _convert(self, q: Quantizer, node: ir.Node) -> None:
        nest = self._nests[node]
        inputs = [q.integer(value) for value in nest.inputs]
        lowering = Lowering(nest, [qparams(x) for x in inputs], q.ranges)
        formats = [q.choose_qparams(value, offset=True) for value in nest.outputs]
        try:
            stores = [
                lowering.store(y, params) for y, params in zip(nest.outputs, formats, strict=True)
            ]
        except ArithmeticError as error:
            raise Unfusable(node) from error
        op = QNest.of(lowering.builder.finish(stores), [params.bits for params in formats])
        names = [f"{name_of(value)}.stored" for value in nest.outputs]
        results = q.builder.add_multi_output(op, inputs, formats, layer_name(node), names)
        for value, result in zip(nest.outputs, results, strict=True):
            q.define(value, result)
