"""Quantizing the body of a loop, by the same rules as any graph.

Every tensor that it computes has 16 bits. They hold one step only, and what they lose comes round
again in every later step. A carried value has the same parameters at both its ends.
"""

from functools import partial

import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.editing import sole_consumer
from capsc.ir.errors import NodeError
from capsc.ir.graph import activations, name_of, shape_of, tensors
from capsc.ir.ports import Port, set_buffer_qparams, set_port
from capsc.ir.quantization import Ranges
from capsc.ir.state import mark_state, port_outputs, states_of
from capsc.passes.quantize.nests import Nests, with_nests
from capsc.passes.quantize.quantizer import BodyRequest, Quantizer, Widths
from capsc.passes.quantize.rules.moves import requantized
from capsc.passes.quantize.state import share_state_ranges


def quantize_body(request: BodyRequest) -> ir.Model:
    """Raises NodeError for the first node that it cannot convert."""
    graph, count = request.model.graph, len(request.inputs)
    for value, params in zip(graph.inputs, request.inputs, strict=False):
        set_buffer_qparams(value, params)
    for value in list(graph.inputs)[count:]:
        mark_state(value)
    convert = partial(_convert, request)
    try:
        return with_nests(graph, request.ranges, convert, eager=True)
    except NodeError:  # a nest may have taken part of a function that is compiled only whole
        return with_nests(graph, request.ranges, convert)


def _share_sum_ranges(graph: ir.Graph, ranges: Ranges) -> Ranges:
    """`ranges`, with one for two products and their sum, which then needs no requantization.

    The sum loses little: it was no finer than its coarser term.
    """
    ranges = dict(ranges)
    for node in graph:
        terms = activations(node) if node.op_type == "Add" else []
        layers = [x.producer() for x in terms if sole_consumer(x)]
        if sum(layer is not None and layer.op_type in ("Conv", "Gemm") for layer in layers) == 2:
            names = [name_of(x) for x in (*terms, node.outputs[0])]
            if all(name in ranges for name in names):
                reach = max(abs(end) for name in names for end in ranges[name])
                ranges |= dict.fromkeys(names, (-reach, reach))
    return ranges


def _convert(request: BodyRequest, nests: Nests) -> ir.Model:
    graph, rules = request.model.graph, nests.rules()
    wide = set(list(tensors(graph))[len(request.inputs) :])
    layers = {node for node in graph if node.op_type in ("Conv", "Gemm") and request.wide_weights}
    ranges = share_state_ranges(graph, _share_sum_ranges(graph, request.ranges))
    q = Quantizer(graph, ranges, request.scheme, Widths(wide, wide, set(graph), layers))
    for node in nests.in_order():
        if not q.is_done(node):
            rules[node].convert(q, node)
    results = [
        q.integer(*each) for each in zip(port_outputs(graph), request.output_bits, strict=True)
    ]
    for x, y in states_of(graph):
        node = y.producer() or x.consumers()[0]
        results.append(requantized(q, node, q.integer(y), qparams(q.integer(x))))
    integer = q.builder.graph
    integer.outputs.extend([q.builder.reshape(y, shape_of(y), always=True) for y in results])
    for value in (*integer.inputs, *integer.outputs):
        shape = shape_of(value)
        set_port(value, Port(name_of(value), shape, tuple(range(len(shape)))))
    return q.builder.model
