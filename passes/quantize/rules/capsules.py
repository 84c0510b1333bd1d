"""Rules for squash and length."""

import math

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.errors import NodeError
from capsc.ir.graph import shape_of
from capsc.ir.ops import Length, QLength, QSquash, Squash
from capsc.ir.ops.copy import positions
from capsc.ir.quantization import QuantParams
from capsc.passes.quantize.qparams import WIDE_BITS, snap
from capsc.passes.quantize.quantizer import Quantizer, Rule
from capsc.passes.quantize.rules.gains import Curve, curve


def squashed_qparams(
    q: Quantizer, value: ir.Value, gain: Curve, size: int
) -> tuple[QuantParams, Curve]:
    """The parameters for a squash's result, and its curve clipped to what they can hold."""
    params = q.choose_qparams(value, symmetric=True)
    gain = gain.limited(params.range[1] * math.sqrt(size))
    if params.bits == WIDE_BITS:  # the table holds lengths, which exceed any one component
        params = QuantParams(
            float(snap(max(gain.longest, 1e-30) / params.limits[1], q.scheme)), 0, params.bits
        )
    return params, gain


def largest_square_sum(x: ir.Value, size: int) -> int:
    """The most that the squares of `size` integers of x add up to."""
    return size * qparams(x).largest_offset ** 2


def _axis_last(q: Quantizer, node: ir.Node, axis: int) -> ir.Value:
    x = q.integer(node.inputs[0], 16)
    return q.move(x, np.moveaxis(positions(shape_of(x)), axis, -1))


def _squash(q: Quantizer, node: ir.Node) -> None:
    source, output = Squash.from_node(node), node.outputs[0]
    x = _axis_last(q, node, source.axis)
    size = shape_of(x)[-1]
    params, gain = squashed_qparams(
        q, output, curve(node, source.gain, qparams(x).scale, largest_square_sum(x, size)), size
    )
    table, shift = gain.table(params.scale)
    y = q.add(
        node, QSquash(table=table, table_shift=shift, size=size, bits=params.bits), [x], params
    )
    q.define(output, y, np.moveaxis(positions(shape_of(y)), -1, source.axis))


def _length(q: Quantizer, node: ir.Node) -> None:
    source = Length.from_node(node)
    x, result = _axis_last(q, node, source.axis), q.result(node)
    size, scale = shape_of(x)[-1], qparams(x).scale
    epsilon = round(source.epsilon / scale**2)
    if not 0 <= epsilon < 1 << 60:
        raise NodeError(node, f"its epsilon, {source.epsilon}, is out of scale with its input.")
    requantization = result.requantization(scale, math.isqrt(largest_square_sum(x, size) + epsilon))
    op = QLength(size=size, epsilon=epsilon, **requantization)
    q.define(result.value, q.add(node, op, [x], result.qparams))


RULES = {"Length": Rule(_length, "int16"), "Squash": Rule(_squash, "int16")}
