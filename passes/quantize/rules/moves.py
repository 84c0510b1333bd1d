"""Rules for ops that move or clamp values, and compute nothing."""

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import clamp_of
from capsc.ir.builder import qparams
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, activations, constant_of, shape_of
from capsc.ir.movement import MOVES, moved_positions
from capsc.ir.ops import QBinary, QConcat
from capsc.ir.quantization import QuantParams, find_qparams
from capsc.passes.quantize.quantizer import Quantizer, Result, Rule


def requantized(q: Quantizer, node: ir.Node, x: ir.Value, params: QuantParams) -> ir.Value:
    if qparams(x) == params:
        return x
    return q.add(node, q.requantize_op(x, Result(node, node.outputs[0], params)), [x], params)


def define_moved(
    q: Quantizer, node: ir.Node, value: ir.Value, x: ir.Value, index: Array | None = None
) -> None:
    """Define a result that keeps its input's parameters, unless the source model fixed others."""
    q.define(value, requantized(q, node, x, find_qparams(value) or qparams(x)), index)


def constant_tensor(q: Quantizer, node: ir.Node, array: Array, params: QuantParams) -> ir.Value:
    """A constant of `node` in the arena, as 0 · x + constant for one element x of an input."""
    x = q.move(q.integer(activations(node)[0]), np.zeros([1] * array.ndim, np.int32))
    low, high = params.limits
    op = QBinary(
        function="add",
        weights=(0, 1),
        constant=params.quantize(array).astype(np.int16),
        input_zero_points=(0,),
        multiplier=np.array([1 << 30], np.int32),
        shift=2,
        low=low,
        high=high,
        bits=params.bits,
    )
    return q.add(node, op, [x], params)


def _move(q: Quantizer, node: ir.Node) -> None:
    for output, index in zip(node.outputs, moved_positions(node), strict=True):
        if index.size:
            define_moved(q, node, output, q.integer(node.inputs[0]), index)


def _concat(q: Quantizer, node: ir.Node) -> None:
    output = node.outputs[0]
    sources = [value for value in node.inputs if value is not None and all(shape_of(value))]
    all_qparams = {
        None if value.const_value is not None else qparams(q.integer(value)) for value in sources
    }
    shared = all_qparams.pop() if len(all_qparams) == 1 else None
    params = find_qparams(output) or shared or q.choose_qparams(output, offset=True)
    parts = [
        requantized(q, node, q.integer(value), params)
        if (array := constant_of(value)) is None
        else constant_tensor(q, node, array, params)
        for value in sources
    ]
    axis = node.attributes.get_int("axis", 0) % len(shape_of(output))
    q.define(output, q.add(node, QConcat(axis=axis, bits=params.bits), parts, params))


def _clamp(q: Quantizer, node: ir.Node) -> None:
    if clamp_of(node) is None:
        raise NodeError(node, "its limits must be constant, not computed at run time.")
    x, result = q.integer(node.inputs[0]), q.result(node, offset=True)
    q.define(result.value, q.add(node, q.requantize_op(x, result), [x], result.qparams))


RULES = dict.fromkeys(MOVES, Rule(_move, "as output", "Free where a layer can absorb it.")) | {
    "Clip": Rule(_clamp, "as output", "Constant limits. Fused into the layer before."),
    "Concat": Rule(_concat, "as output", "Any axis. Inputs may be constants."),
    "Relu": Rule(_clamp, "as output", "Fused into the layer before."),
}
