"""Convert a float graph and its ranges to a graph of integer ops.

Each float tensor that is not fused away gets an integer tensor of the same name and shape, so the
two graphs can be compared. The copies that this takes are for the layout pass to remove.

`calibrate` finds the ranges, `widths` chooses 8 or 16 bits, `offsets` says which ranges may leave
zero out, and `rules` converts each op that `nests` does not fuse with others.
"""

import functools
from collections.abc import Sequence

import onnx_ir as ir

from capsc.ir.errors import CapscError, NodeError
from capsc.ir.graph import name_of, shape_of
from capsc.ir.ops import FloatLoop, WriteOutput, op_of
from capsc.ir.ports import PORT_BITS, Port, set_port
from capsc.ir.quantization import Ranges, Scheme, weight_scales_of
from capsc.ir.state import port_outputs
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT, HWC, INTEGER, PORTS, SIMPLIFIED
from capsc.passes.quantize.body import quantize_body
from capsc.passes.quantize.calibrate import ranged_names
from capsc.passes.quantize.calibrate.ranges import fit_ranges_to_readers
from capsc.passes.quantize.chains import Chains
from capsc.passes.quantize.nests import Nests, with_nests
from capsc.passes.quantize.offsets import offset_tensors, written_wide
from capsc.passes.quantize.precision import Precision
from capsc.passes.quantize.quantizer import Quantizer, RangeError, Rule, Widths
from capsc.passes.quantize.rules import OPERATORS, RULES, refusal, rule_for
from capsc.passes.quantize.state import add_state_outputs, recurrent_qparams, share_state_ranges
from capsc.passes.quantize.tuning import Tuning
from capsc.passes.quantize.widths import choose_widths, wide_tensors, widenable

__all__ = ["OPERATORS", "RULES", "check_support", "quantize", "widened", "widest"]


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
        q = Quantizer(
            graph,
            dict.fromkeys(ranged_names(model), (-1, 1)),
            "affine",
            Widths(),
            quantize_body=quantize_body,
        )
        errors += [e for e in _convert(q, graph, rules) if not isinstance(e, RangeError)]
        raise refusal(graph, errors)


def widened(model: ir.Model) -> set[ir.Value]:
    """The float tensors that `quantize` would give 16 bits."""
    return wide_tensors(model.graph, _rules(model.graph, Chains(model.graph))[0])


def widest(model: ir.Model) -> Precision:
    """Every tensor and every layer's weights that 16 bits could help."""
    rules, _ = _rules(model.graph, Chains(model.graph))
    free = widenable(model.graph, rules)
    linear = (node for node in model.graph if node.op_type in ("Conv", "Gemm"))
    weights = frozenset(node for node in linear if weight_scales_of(node.inputs[1]) is None)
    loops = {node for node in model.graph if node.op_type == FloatLoop.OP_TYPE}
    return Precision(frozenset(free), weights | loops)


def _rules(graph: ir.Graph, chains: Chains) -> tuple[dict[ir.Node, Rule], list[NodeError]]:
    rules, errors = {}, []
    for node in graph:
        try:
            rules[node] = rule_for(node, chains)
        except NodeError as error:
            errors.append(error)
    return rules, errors


def _convert(q: Quantizer, nodes: Sequence[ir.Node], rules: dict[ir.Node, Rule]) -> list[NodeError]:
    """Apply every rule, and collect the refusals rather than stop at the first."""
    errors = []
    for node in nodes:
        try:
            if node in rules and not q.is_done(node):
                rules[node].convert(q, node)
        except NodeError as error:
            errors.append(error)
        if errors or len(rules) < len(nodes):
            q.add_placeholders(node)
    return errors


@graph_pass(requires=[FLOAT, SIMPLIFIED], ensures=[INTEGER, HWC, PORTS])
def quantize(
    model: ir.Model,
    ranges: Ranges,
    scheme: Scheme = "affine",
    tuning: Tuning | None = None,
    precision: Precision | None = None,
) -> ir.Model:
    check_support(model)
    convert = functools.partial(_quantize, model, ranges, scheme, tuning, precision)
    return with_nests(model.graph, ranges, convert)


def _quantize(
    model: ir.Model,
    ranges: Ranges,
    scheme: Scheme,
    tuning: Tuning | None,
    precision: Precision | None,
    nests: Nests,
) -> ir.Model:
    chains, rules = Chains(model.graph), nests.rules()
    precision = precision or Precision()
    widths = choose_widths(model.graph, rules, precision, tuning or {})
    offsets: set[ir.Value] = set()
    if precision.offsets and scheme == "affine":
        offsets = offset_tensors(model.graph, chains)
        widths.tensors.update(written_wide(model.graph, ranges, chains) & offsets)
    ranges = fit_ranges_to_readers(model.graph, ranges, chains, widths.tensors)
    ranges = share_state_ranges(model.graph, ranges)
    states = recurrent_qparams(model.graph, ranges)
    q = Quantizer(model.graph, ranges, scheme, widths, tuning, offsets, states, quantize_body)
    if errors := _convert(q, nests.in_order(), rules):
        raise refusal(model.graph, errors)
    graph = q.builder.graph
    for source in port_outputs(model.graph):
        is_typed = isinstance(op_of(source.producer()), WriteOutput)
        value = q.integer(source, None if is_typed else PORT_BITS)
        graph.outputs.append(q.builder.reshape(value, shape_of(value), always=True))
    add_state_outputs(q, model.graph)
    sources = [*model.graph.inputs, *model.graph.outputs]
    for source, value in zip(sources, [*graph.inputs, *graph.outputs], strict=True):
        shape = shape_of(source)
        set_port(value, Port(name_of(source), shape, tuple(range(len(shape)))))
    return q.builder.model
