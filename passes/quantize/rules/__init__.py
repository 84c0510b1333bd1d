"""Which rule converts each node, and the one message that lists every node that has none."""

import functools
from collections.abc import Sequence

import onnx_ir as ir

from capsc.ir.errors import NO_KERNEL, CapscError, Fault, NodeError, many_faults
from capsc.ir.graph import DOMAIN, activations, name_of, shape_of
from capsc.ir.movement import MOVES
from capsc.ir.ops import Op
from capsc.passes.quantize.chains import ONLY_IN_CHAINS, UNARY, Chains
from capsc.passes.quantize.quantizer import Quantizer, Rule
from capsc.passes.quantize.rules import (
    binary,
    capsules,
    linear,
    loops,
    moves,
    pools,
    ports,
    recurrent,
    reductions,
    resample,
    routing,
)
from capsc.passes.quantize.rules.tables import tabulate
from capsc.passes.quantize.tuning import layer_name
from capsc.passes.simplify import LOWERINGS

_MODULES = (
    binary,
    capsules,
    linear,
    loops,
    moves,
    pools,
    ports,
    recurrent,
    reductions,
    resample,
    routing,
)
RULES: dict[str, Rule] = {name: rule for each in _MODULES for name, rule in each.RULES.items()}

_INDEX_TYPES = (ir.DataType.INT32, ir.DataType.INT64)


def operator_notes() -> dict[str, str]:
    """Every standard operator that can stand alone, with what there is to know about it."""
    notes = {name: rule.note for name, rule in RULES.items() if name not in Op.REGISTRY}
    notes = {name: lowering.note for name, lowering in LOWERINGS.items()} | notes
    notes |= dict.fromkeys(UNARY, "By table.") | {"Pow": "By table, with one constant."}
    notes["BatchNormalization"] = "Folded into the layer before or after it, where it can be."
    notes["Scan"] = "Like Loop, it [stays a loop](recurrent.md#loops) from 8 steps on."
    return dict(sorted(notes.items()))


OPERATORS = {*operator_notes(), *ONLY_IN_CHAINS}
"""Those that are compiled in some form."""


def rule_for(node: ir.Node, chains: Chains) -> Rule:
    """Raises NodeError for a node that no rule takes."""
    output = node.outputs[0]
    if not activations(node) or not any(all(shape_of(value)) for value in node.outputs):
        raise NodeError(node, "it works on an empty tensor.")
    if node in chains.roots:
        if chains.is_end(node) and output.dtype != ir.DataType.FLOAT:
            raise NodeError(
                node, f"its result is {_type(output)}, and capsc computes real numbers."
            )
        return Rule(functools.partial(tabulate, chains), "precise")
    if _carries_indices(node):
        return RULES[node.op_type] if node.op_type in MOVES else Rule(_cast_index, "as output")
    if node.op_type in (*UNARY, *ONLY_IN_CHAINS):
        raise NodeError(node, "it is supported only as part of a function of one float tensor.")
    if node.op_type in (*LOWERINGS, "BatchNormalization") and node.op_type not in RULES:
        raise NodeError(node, "all its inputs but the first must be constants.")
    if node.domain not in ("", DOMAIN) or node.op_type not in RULES:
        raise NodeError(node, NO_KERNEL)
    if (x := activations(node)[0]).dtype != ir.DataType.FLOAT:
        raise NodeError(node, f"its input is {_type(x)}, and capsc computes real numbers.")
    return pools.GLOBAL_POOL if pools.is_global_pool(node) else RULES[node.op_type]


def _carries_indices(node: ir.Node) -> bool:
    """Whether it only moves the result of an ArgMax, or changes its type."""
    x = activations(node)[0]
    casts = node.op_type == "Cast" and node.outputs[0].dtype in (*_INDEX_TYPES, ir.DataType.FLOAT)
    return x.dtype in _INDEX_TYPES and not x.is_graph_input() and (casts or node.op_type in MOVES)


def _cast_index(q: Quantizer, node: ir.Node) -> None:
    q.define(node.outputs[0], q.integer(node.inputs[0]))


def _type(value: ir.Value) -> str:
    return str(value.dtype).lower()


def refusal(graph: ir.Graph, errors: Sequence[NodeError]) -> CapscError:
    """One error that lists all of `errors`, in the order of the graph."""
    if len(errors) == 1:
        return errors[0]
    order = {node: number for number, node in enumerate(graph)}
    errors = sorted(errors, key=lambda error: order[error.node])
    faults = [Fault(layer_name(e.node), e.node.op_type, e.reason) for e in errors]
    return many_faults(faults, _ends(graph, {error.node for error in errors}))


def _ends(graph: ir.Graph, refused: set[ir.Node]) -> list[str]:
    """The outputs that need no refused node, and the last tensors before those nodes."""
    tainted: set[ir.Value] = set()
    ends: list[ir.Value] = []
    for node in graph:
        if node in refused or not tainted.isdisjoint(node.inputs):
            tainted.update(node.outputs)
            ends += [x for x in activations(node) if x not in tainted and x.producer()]
    ends = [value for value in graph.outputs if value not in tainted] + ends
    return [name_of(value) for value in ends if value.dtype == ir.DataType.FLOAT]
