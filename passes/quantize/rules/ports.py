"""Rules for the ops at typed ports."""

import math

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import Array, name_of, shape_of
from capsc.ir.ops import LookUpInput, QLookUp, QNormalize, QToFloat, ReadInput, WriteOutput
from capsc.ir.ops.conversions import FIXED_LIMIT
from capsc.ir.ports import FLOAT_PORT
from capsc.ir.quantization import QuantParams, find_qparams
from capsc.passes.quantize.qparams import NARROW_BITS, WIDE_BITS, choose_qparams, snap
from capsc.passes.quantize.quantizer import Quantizer, Result, Rule

_MOST_TABLES = 4
"""A table takes 256 entries, and a channel of QNormalize 16 bytes."""
_TIE = 1e-4
"""In steps. Values so close to a tie all round up, whatever float error they carry."""
_FIXED_BITS = FIXED_LIMIT.bit_length()
_STEP_BITS = 7
"""QNormalize's fixed-point values have about this many bits below a step of the result.

Its multiplier then has 17 bits or more, which is exact to a quarter of a 16-bit step.
"""


def _read(q: Quantizer, node: ir.Node) -> None:
    op, x, y = ReadInput.from_node(node), q.integer(node.inputs[0]), node.outputs[0]
    port = qparams(x)
    gain, offset, channel = _by_channel(op.gain, op.offset, y)
    gain, offset = gain * port.scale, offset - gain * port.scale * port.zero_point
    params = q.choose_qparams(y, offset=True)
    if not find_qparams(y):
        if op.margin != 1:
            low, high = q.ranges[name_of(y)]
            params = choose_qparams((low * op.margin, high * op.margin), params.bits, q.scheme)
        if len(gain) == 1:
            params = _lossless(q, port, gain.item(), offset.item(), params.bits) or params
    conversion: QLookUp | QNormalize
    if port.bits == NARROW_BITS and len(gain) <= _MOST_TABLES:
        levels = np.arange(256).astype(port.dtype)
        conversion = _tables(gain[:, None] * levels + offset[:, None], params)
    else:
        conversion = _normalization(gain, offset, params)
    q.define_by(node, conversion.assigned(channel), x, params)


def _look_up(q: Quantizer, node: ir.Node) -> None:
    op, x, y = LookUpInput.from_node(node), q.integer(node.inputs[0]), node.outputs[0]
    params, channel = q.choose_qparams(y, offset=True), np.broadcast_to(op.channel, shape_of(y))
    tables = _tables(np.roll(op.table.astype(np.float64), op.least, axis=1), params)
    q.define_by(node, tables.assigned(channel), x, params)


def _write(q: Quantizer, node: ir.Node) -> None:
    op, x, y = WriteOutput.from_node(node), q.integer(node.inputs[0]), node.outputs[0]
    source = qparams(x)
    if op.type == "float32":
        gain, offset, channel = _by_channel(op.gain, op.offset, y)
        q.define_by(node, _to_float(source, gain, offset).assigned(channel), x, FLOAT_PORT)
    elif source.bits != WIDE_BITS:
        params = QuantParams(source.scale, source.zero_point if source.offset else 0, WIDE_BITS)
        q.define_by(node, q.requantize_op(x, Result(node, y, params)), x, params)
    else:
        q.define(y, x)


def _by_channel(gain: Array, offset: Array, value: ir.Value) -> tuple[Array, Array, Array]:
    """The distinct pairs of gain and offset, and which of them each element of `value` has."""
    pairs = np.stack(np.broadcast_arrays(gain, offset), -1)
    distinct, which = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    channel = np.broadcast_to(which.reshape(pairs.shape[:-1]), shape_of(value))
    return distinct[:, 0], distinct[:, 1], channel


def _lossless(
    q: Quantizer, port: QuantParams, gain: float, offset: float, bits: int
) -> QuantParams | None:
    """Parameters under which the port's own integers, made signed, stand for gain · x + offset.

    The zero point is rounded, which shifts all values alike by up to half a step. An 8-bit reader
    would lose as much anyway, and the first layer's bias makes up for it.
    """
    scale = float(np.float32(gain))
    if port.kind == "float" or port.bits > bits or not 0 < scale < math.inf:
        return None
    zero = -offset / gain - (128 if port.kind == "uint" else 0)
    params = QuantParams(scale, math.ceil(zero - 0.5 - _TIE), port.bits)
    low, high = params.limits if port.bits == NARROW_BITS else (0, 0)
    is_close = bits == NARROW_BITS or abs(params.zero_point - zero) < _TIE
    is_allowed = low <= params.zero_point <= high and snap(scale, q.scheme) == scale
    return params if is_close and is_allowed else None


def _tables(real: Array, params: QuantParams) -> QLookUp:
    """NaN counts as 0, and an infinity saturates."""
    real = np.where(np.isnan(real), 0, real)
    steps = np.floor(real / params.scale + 0.5 + _TIE) + params.zero_point
    return QLookUp(channels=np.clip(steps, *params.limits).astype(params.dtype), bits=params.bits)


def _normalization(gain: Array, offset: Array, y: QuantParams) -> QNormalize:
    """From each channel's gain and offset, which take a stored value to a real one."""
    slope, intercept = gain / y.scale, offset / y.scale + y.zero_point
    is_flat = slope == 0
    step = 1 / np.where(is_flat, 1, slope)
    centre = -intercept * step
    # The fixed-point range must hold every input that does not saturate the result.
    reach = np.abs(centre) + np.abs(step) * (1 << y.bits - 1)
    exponent = np.minimum(_STEP_BITS - np.frexp(step)[1], _FIXED_BITS - 1 - np.frexp(reach)[1])
    multiplier = np.ldexp(slope, QNormalize.SHIFT - exponent)
    columns = [
        exponent,
        np.where(is_flat, 0, np.ldexp(centre, exponent)),
        np.clip(multiplier, -FIXED_LIMIT, FIXED_LIMIT),
        np.where(is_flat, np.clip(intercept, *y.limits), 0),
    ]
    return QNormalize(channels=np.rint(np.stack(columns, 1)).astype(np.int32), bits=y.bits)


def _to_float(x: QuantParams, gain: Array, offset: Array) -> QToFloat:
    """From each channel's gain and offset, which take x's real value to the output's."""
    slope, offset = gain * x.scale, offset + gain * x.offset
    shift = QToFloat.shift(x.bits)
    # The least exponent at which the multiplier and the offset are both under 2^30.
    largest = np.maximum(np.ldexp(np.abs(slope), shift), np.abs(offset))
    exponent = np.clip(np.frexp(largest)[1] - _FIXED_BITS, *QToFloat.EXPONENTS)
    terms = np.rint([np.ldexp(slope, shift - exponent), np.ldexp(offset, -exponent)])
    channels = np.stack([exponent, *np.clip(terms, -FIXED_LIMIT, FIXED_LIMIT)], 1)
    return QToFloat(channels=channels.astype(np.int32), input_zero_point=x.centred.zero_point)


RULES = {
    "LookUpInput": Rule(_look_up),
    "ReadInput": Rule(_read),
    "WriteOutput": Rule(_write, "int16"),
}
