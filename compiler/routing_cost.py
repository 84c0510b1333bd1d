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
    """One warning for all of them, which may share a loop nest. `graph` is the float graph."""

    def cycles(layers: Iterable[Layer]) -> int:
        return sum(plan.variants[layer].cycles for layer in layers)

    layers = {routing: set(_layers(routing, graph, plan)) for routing in routings}
    share = cycles({layer for own in layers.values() for layer in own}) / max(plan.cycles, 1)
    if share < COSTLY_SHARE:
        return
    dearest = max(layers, key=lambda routing: cycles(layers[routing]))
    others = f", with {len(layers) - 1} more left unfused," if len(layers) > 1 else ""
    warnings.warn(
        f"The routing at {dearest.where}{others} takes about {math.floor(100 * share)}% of the "
        f"estimated cycles. It is left unfused, because {dearest.why}. Fewer passes or capsules "
        "would make it faster. docs/capsules.md lists the forms that are fused, and their costs.",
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
