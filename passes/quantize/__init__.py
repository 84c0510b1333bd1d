"""Convert a float graph and its ranges to a graph of integer ops.

Each float tensor that is not fused away gets an integer tensor of the same name and shape, so the
two graphs can be compared. The copies that this takes are for the layout pass to remove.

`calibrate` finds the ranges, `widths` chooses 8 or 16 bits, and `rules` converts each op.
"""

import onnx_ir as ir

from capsc.ir.errors import CapscError, NodeError
from capsc.ir.graph import name_of, shape_of
from capsc.ir.ports import PORT_BITS, Port, set_port
from capsc.ir.quantization import Ranges, Scheme
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT, HWC, INTEGER, PORTS, SIMPLIFIED
from capsc.passes.quantize.calibrate import ranged_names
from capsc.passes.quantize.calibrate.ranges import fit_ranges_to_readers
from capsc.passes.quantize.chains import Chains
from capsc.passes.quantize.quantizer import Quantizer, RangeError, Rule
from capsc.passes.quantize.rules import OPERATORS, RULES, refusal, rule_for
from capsc.passes.quantize.tuning import Tuning
from capsc.passes.quantize.widths import wide_tensors

__all__ = ["OPERATORS", "RULES", "check_support", "quantize", "widened"]


def check_support(model: ir.Model) -> None:
    """Refuse, before any calibration, a graph with nodes that have no rule.

    The rules are then tried on the other nodes too, so that one message names every fault.
    """
    graph = model.graph
    for value in graph.inputs:
        if value.dtype != ir.DataType.FLOAT:
            raise CapscError(
                f"The input '{value.name}' is not a float tensor.",
                "Export the model with a float input. If this one holds tokens, export what "
                "follows the embedding, and look its rows up in your firmware.",
            )
    rules, errors = _rules(graph, Chains(graph))
    if errors:
        q = Quantizer(graph, dict.fromkeys(ranged_names(model), (-1, 1)), "affine", set())
        errors += [e for e in _convert(q, graph, rules) if not isinstance(e, RangeError)]
        raise refusal(graph, errors)


def widened(model: ir.Model) -> set[ir.Value]:
    """The float tensors that `quantize` would give 16 bits."""
    return wide_tensors(model.graph, _rules(model.graph, Chains(model.graph))[0])


def _rules(graph: ir.Graph, chains: Chains) -> tuple[dict[ir.Node, Rule], list[NodeError]]:
    rules, errors = {}, []
    for node in graph:
        try:
            rules[node] = rule_for(node, chains)
        except NodeError as error:
            errors.append(error)
    return rules, errors


def _convert(q: Quantizer, graph: ir.Graph, rules: dict[ir.Node, Rule]) -> list[NodeError]:
    """Apply every rule, and collect the refusals rather than stop at the first."""
    errors = []
    for node in graph:
        try:
            if node in rules and not q.is_done(node):
                rules[node].convert(q, node)
        except NodeError as error:
            errors.append(error)
        if errors or len(rules) < len(graph):
            q.add_placeholders(node)
    return errors


@graph_pass(requires=[FLOAT, SIMPLIFIED], ensures=[INTEGER, HWC, PORTS])
def quantize(
    model: ir.Model, ranges: Ranges, scheme: Scheme = "affine", tuning: Tuning | None = None
) -> ir.Model:
    check_support(model)
    chains = Chains(model.graph)
    rules, _ = _rules(model.graph, chains)
    wide = wide_tensors(model.graph, rules)
    q = Quantizer(
        model.graph, fit_ranges_to_readers(model.graph, ranges, chains, wide), scheme, wide, tuning
    )
    if errors := _convert(q, model.graph, rules):
        raise refusal(model.graph, errors)
    graph = q.builder.graph
    for source in model.graph.outputs:
        value = q.integer(source, PORT_BITS)
        graph.outputs.append(q.builder.reshape(value, shape_of(value), always=True))
    sources = [*model.graph.inputs, *model.graph.outputs]
    for source, value in zip(sources, [*graph.inputs, *graph.outputs], strict=True):
        shape = shape_of(source)
        set_port(value, Port(name_of(source), shape, tuple(range(len(shape)))))
    return q.builder.model
