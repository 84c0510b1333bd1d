"""The rule for a loop. Its body takes each input as it is stored, and computes in 16 bits."""

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.errors import NodeError
from capsc.ir.graph import constant_of, name_of
from capsc.ir.ops import FloatLoop, QLoop
from capsc.ir.ops.loop import encode_body
from capsc.passes.quantize.calibrate.loops import body_tensors
from capsc.passes.quantize.qparams import NARROW_BITS, WIDE_BITS
from capsc.passes.quantize.quantizer import BodyRequest, Quantizer, Rule
from capsc.passes.quantize.rules.moves import constant_tensor, requantized
from capsc.passes.quantize.tuning import layer_name


def _loop(q: Quantizer, node: ir.Node) -> None:
    source = FloatLoop.from_node(node)
    given = list(filter(None, node.inputs[:-1]))
    inputs, firsts = [q.integer(x) for x in given[: -source.carried]], given[-source.carried :]
    body = _body(q, node, source, inputs)
    formats = [qparams(x) for x in body.graph.inputs][-source.carried :]
    initial, arrays = None, [constant_of(x) for x in firsts]
    if len(known := [array for array in arrays if array is not None]) == len(firsts):
        parts = [p.quantize(np.ravel(array)) for array, p in zip(known, formats, strict=True)]
        initial = np.concatenate(parts).astype(np.int16)
    else:
        inputs += [
            requantized(q, node, q.integer(x), params)
            if array is None
            else constant_tensor(q, node, array, params)
            for x, array, params in zip(firsts, arrays, formats, strict=True)
        ]
    formats = [qparams(y) for y in body.graph.outputs][: -source.carried]
    op = QLoop(
        body_model=encode_body(body),
        iterations=source.iterations,
        scanned=source.scanned,
        carried=source.carried,
        stacked=source.stacked,
        initial=initial,
        bits=formats[0].bits,
    )
    names = [f"{name_of(y)}.stored" for y in node.outputs]
    results = q.builder.add_multi_output(op, inputs, formats, layer_name(node), names)
    for value, result in zip(node.outputs, results, strict=True):
        q.define(value, result)


def _body(q: Quantizer, node: ir.Node, source: FloatLoop, inputs: list[ir.Value]) -> ir.Model:
    """A stacked output is large, so it has 8 bits unless its readers want 16."""
    assert q.quantize_body is not None
    own = {name: value for name, value in body_tensors(node).items() if name in q.ranges}
    request = BodyRequest(
        source.editable(),
        {name_of(value): q.ranges[name] for name, value in own.items()},
        q.scheme,
        inputs=[qparams(x) for x in inputs],
        output_bits=[
            None if n >= source.stacked else WIDE_BITS if y in q.widths.tensors else NARROW_BITS
            for n, y in enumerate(node.outputs)
        ],
        wide_weights=node in q.widths.weights,
    )
    try:
        return q.quantize_body(request)
    except NodeError as error:
        reason = f"its body has a {error.node.op_type} node, and {error.reason}"
        raise type(error)(node, reason) from error


RULES = {FloatLoop.OP_TYPE: Rule(_loop, "either")}
