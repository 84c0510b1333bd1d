"""The warning for routing that is not fused and takes much of a model's time."""

import math
import warnings
from collections.abc import Iterable, Iterator

import onnx_ir as ir

from capsc.frontends.capsules import Unfused
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import name_of
from capsc.ir.ops import QNest
from capsc.ir.plan import Layer, Plan
from capsc.passes.quantize.tuning import layer_name

COSTLY_SHARE = 0.25
"""Below this share of the cycles, no change to the routing could gain much."""


def warn_if_costly(routings: Iterable[Unfused], graph: ir.Graph, plan: Plan) -> None:
    """`graph` is the float graph that `plan` was made from."""
    for routing in routings:
        layers = set(_layers(routing, graph, plan))
        share = sum(plan.variants[layer].cycles for layer in layers) / max(plan.cycles, 1)
        if share >= COSTLY_SHARE:
            warnings.warn(
                f"The routing at {routing.where} takes about {math.floor(100 * share)}% of the "
                f"estimated cycles. It is left unfused, because {routing.why}. Fewer passes or "
                "capsules would make it faster. docs/capsules.md lists the forms that are fused, "
                "and what each costs.",
                CapscWarning,
                stacklevel=1,
            )


def _layers(routing: Unfused, graph: ir.Graph, plan: Plan) -> Iterator[Layer]:
    """Those made from its nodes. A loop nest is named after its last node, which may lie beyond."""
    made = _layers_by_node(graph, plan)
    pending: set[ir.Node] = set()
    for node in graph:
        is_inside = name_of(node.outputs[0]) in routing.tensors
        if not is_inside and node not in pending:
            continue
        if node not in made:
            pending.update(node.successors())
        yield from (x for x in made.get(node, ()) if is_inside or isinstance(x.op, QNest))


def _layers_by_node(graph: ir.Graph, plan: Plan) -> dict[ir.Node, list[Layer]]:
    """A layer has the name of its float node, with suffixes if that node needs several."""
    nodes = {layer_name(node): node for node in graph}
    made: dict[ir.Node, list[Layer]] = {}
    for layer in plan.layers:
        name = layer.name
        while name and name not in nodes:
            name = name.rpartition(".")[0]
        if name:
            made.setdefault(nodes[name], []).append(layer)
    return made
