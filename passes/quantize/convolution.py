"""The integers of a convolution or a dense layer, with the proof that its sums fit."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from capsc.ir.arithmetic import INT32_MAX, quantize_multipliers
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.quantization import QuantParams, Scheme
from capsc.passes.quantize.qparams import NARROW_BITS, WIDE_BITS, snap
from capsc.passes.quantize.quantizer import Result
from capsc.passes.quantize.rounding import prune, round_weights, weight_scales
from capsc.passes.quantize.source import Rounded, keep_source
from capsc.passes.quantize.tuning import Choice, LayerTuning

_FINEST_RATIO = 2**22
"""The most accumulator steps in a bias, or in one step of the output. Finer ones would not show."""
_SUM_BITS = 29
"""Of an int32's 31, one is left for rounding the weights up and one for `keep_source`."""
_FEWEST_SUM_BITS = 16
"""Below this, the layer is refused rather than given useless weights."""
_WIDE_SUM_ROOM = 0.97 * INT32_MAX
"""What the sums of a 16-bit input aim to stay within. The rest is for rounding the weights up."""
_COARSENING, _HARMLESS_NOISE = 1.25, 1e-6
"""To spare a layer 64-bit sums, its weights may lose a third of a bit, or add noise at −60 dB."""
_LARGEST_WIDE_GAIN = 24
"""A weight of 127 has a multiplier under ½ up to here, after any coarsening and a power of two."""
_MOST_DROPPED = 31


def convolution(
    weights: Array,
    bias: Array | None,
    x: QuantParams,
    result: Result,
    scheme: Scheme,
    tuning: LayerTuning | None = None,
    wide_weights: bool = False,
    **settings: Any,
) -> QConv:
    """The integer form of [outputs, height, width, inputs] weights, one scale to a channel.

    The offsets of `x` and of the result go into the bias, by way of the exact weights.
    """
    layer = tuning or LayerTuning()
    bits = WIDE_BITS if wide_weights else layer.choice.bits
    groups, y = settings.get("groups", 1), result.qparams
    real_bias = np.zeros(len(weights)) if bias is None else bias.astype(np.float64)
    real_bias = real_bias + x.offset * weights.sum((1, 2, 3), np.float64) - y.offset
    rounded = layer.once(
        (x, y, scheme, bits),
        lambda: _rounded(weights, real_bias, groups, x, y, scheme, layer, bits),
    )
    x, result = x.centred, result.centred
    if layer.choice == Choice():
        rounded = keep_source(result.node, weights, real_bias, x, y, rounded)
    integers, scales, real_bias = rounded
    op = QConv(
        weights=integers,
        weight_bits=bits,
        bias=np.zeros(len(weights), np.int32),
        multiplier=np.zeros(1, np.int32),
        input_zero_point=x.zero_point,
        input_bits=None if x.bits == NARROW_BITS else x.bits,
        **settings,
    )
    op, largest_sum = _with_bias(op, real_bias / (scales * x.scale))
    return replace(op, **result.requantization(scales * x.scale * 2**op.drop, largest_sum))


def within_reach(result: Result, weights: Array, x: QuantParams) -> Result:
    """`result`, with steps no finer than the layer's largest possible sum allows.

    For a 16-bit input, the multipliers must also need no `shift`. That loses nothing, as it takes
    one step of the input to move the output by some twenty.
    """
    params, sizes = result.qparams, np.abs(weights)
    finest = x.centred.largest_offset * sizes.sum((1, 2, 3)).max() / 2 ** (_SUM_BITS - 2)
    if x.bits == WIDE_BITS:
        finest = max(finest, sizes.max() / _LARGEST_WIDE_GAIN)
    excess = float(finest) * x.scale / params.scale
    if excess <= 1:
        return result
    factor = 1 << math.ceil(math.log2(excess))
    coarser = QuantParams(params.scale * factor, round(params.zero_point / factor), params.bits)
    return replace(result, qparams=coarser if coarser.offset else replace(coarser, zero_point=0))


def _with_bias(op: QConv, bias: Array) -> tuple[QConv, int]:
    """`op` with `bias`, in units of a product, and the least `drop`; and a bound on its sums."""
    folded = np.rint(bias) - op.input_zero_point * op.weights.sum((1, 2, 3), np.int64)
    reach = float(np.abs(np.add(op.sum_limits(), folded)).max())
    drop = 0
    if op.input_bits and reach > INT32_MAX:
        drop = min(math.ceil(math.log2(reach / (INT32_MAX - 4))), _MOST_DROPPED)
        folded = np.rint(folded / 2**drop + 0.5)  # the half makes up for rounding down
    op = replace(op, bias=folded.astype(np.int64), drop=drop)
    return replace(op, bias=op.bias.astype(np.int32)), int(np.abs(op.sum_limits()).max())


def _rounded(
    weights: Array,
    bias: Array,
    groups: int,
    x: QuantParams,
    y: QuantParams,
    scheme: Scheme,
    layer: LayerTuning,
    bits: int,
) -> Rounded:
    """The integer weights, their scales, and a bias corrected for each output's mean error."""
    exact = weights.reshape(groups, len(weights) // groups, -1).astype(np.float64)
    input_rows = layer.input_rows
    centred = None if input_rows is None else input_rows - input_rows.mean(1, keepdims=True)
    channels = np.broadcast_to(np.arange(exact.shape[2]) % weights.shape[3], exact[:, 0].shape)
    kept = prune(exact, channels, layer.choice.pruned, centred)
    rows = kept.reshape(len(weights), -1)
    scales = weight_scales(rows, bits, scheme)
    if x.bits == NARROW_BITS:
        scales = snap(_safe_scales(scales, rows, bias, x, y), scheme)
    else:
        harmless = _harmless_scales(kept, centred)
        scales = snap(_quick_scales(scales, rows, bias, x, y, harmless), scheme)
    steps, fitted = scales.reshape(groups, -1, 1), None if bits == WIDE_BITS else centred
    integers = layer.once((steps.tobytes(), bits), lambda: round_weights(kept, steps, bits, fitted))
    if input_rows is not None:
        wanted, got = (
            v.mean(1, np.float64)[:, None] - x.offset
            for v in (input_rows, x.dequantize(x.quantize(input_rows)))
        )
        bias = bias + (exact * wanted - integers * steps * got).sum(2).ravel()
    storage = np.int16 if bits == WIDE_BITS else np.int8
    return integers.astype(storage).reshape(weights.shape), scales, bias


def _safe_scales(scales: Array, rows: Array, bias: Array, x: QuantParams, y: QuantParams) -> Array:
    """Coarsen weight scales until no accumulator can overflow, whatever the 8-bit input."""
    scales = np.maximum(scales, np.abs(bias) / x.scale / _FINEST_RATIO)
    scales = np.maximum(scales, y.scale / x.scale / _FINEST_RATIO)
    _, shift = quantize_multipliers(scales * x.scale / y.scale)
    largest_sums = x.span * np.abs(rows).sum(1) + np.abs(bias) / x.scale
    return np.asarray(
        np.maximum(scales, largest_sums / 2.0 ** max(_SUM_BITS - shift, _FEWEST_SUM_BITS))
    )


def _quick_scales(
    scales: Array, rows: Array, bias: Array, x: QuantParams, y: QuantParams, harmless: Array
) -> Array:
    """For a 16-bit input: scales that keep the sums to 32 bits, if they cost next to nothing."""
    scales = np.maximum(scales, np.abs(bias) / x.scale / (_WIDE_SUM_ROOM / 4))
    scales = np.maximum(scales, y.scale / x.scale / (_FINEST_RATIO << 4))
    largest_sums = x.centred.largest_offset * np.abs(rows).sum(1) + np.abs(bias) / x.scale
    quick = np.maximum(scales, largest_sums / _WIDE_SUM_ROOM)
    is_cheap = quick <= np.maximum(_COARSENING * scales, harmless)
    return np.asarray(quick if is_cheap.all() else scales)


def _harmless_scales(weights: Array, centred_rows: Array | None) -> Array:
    """For each output, the step whose rounding noise, step² / 12 for each weight, is harmless."""
    if centred_rows is None:
        return np.zeros(())
    signal = np.square(centred_rows @ weights.transpose(0, 2, 1)).mean(1)
    inputs = np.square(centred_rows, dtype=np.float64).mean(1).sum(1, keepdims=True)
    return np.asarray(np.sqrt(12 * _HARMLESS_NOISE * signal / np.maximum(inputs, 1e-300)).ravel())
