"""Keeping what a quantized source model fixed: its weights' scales, and with them its integers."""

import numpy as np
import onnx_ir as ir

from capsc.ir.arithmetic import INT32_MAX, quantize_multipliers
from capsc.ir.graph import Array, constant_of
from capsc.ir.quantization import QuantParams, weight_scales_of

Rounded = tuple[Array, Array, Array]
"""A layer's integer weights, the scale of each output channel, and its real bias."""

_INTEGER_TOLERANCE = 1e-3
"""How far weight / scale may be from an integer: float32's error, with a wide margin."""


def has_wide_weights(node: ir.Node) -> bool:
    """Whether the source gave a convolution or a dense layer weights of more than 8 bits."""
    if node.op_type not in ("Conv", "Gemm"):
        return False
    weights, scales = constant_of(node.inputs[1]), weight_scales_of(node.inputs[1])
    if weights is None or scales is None or len(scales) not in (1, len(weights)):
        return False
    return bool((np.abs(weights).reshape(len(weights), -1).max(1) > 256 * scales).any())


def keep_source(
    node: ir.Node, weights: Array, bias: Array, x: QuantParams, y: QuantParams, own: Rounded
) -> Rounded:
    """The source's integers for each channel that our types and sums can hold, else our `own`.

    A zero point in the weights can put a channel beyond int8. It is then rounded again. With a
    16-bit input, the sums can have 64 bits.
    """
    fixed = weight_scales_of(node.inputs[1]) if len(node.inputs) > 1 else None
    if fixed is None or len(fixed) not in (1, len(weights)):
        return own
    steps = weights.reshape(len(weights), -1) / fixed[:, None]
    integers = np.rint(steps)
    storage = np.iinfo(own[0].dtype)
    in_range = (storage.min <= integers) & (integers <= storage.max)
    fits = (np.abs(steps - integers) < _INTEGER_TOLERANCE) & in_range
    shift = quantize_multipliers(own[1] * x.scale / y.scale)[1] + 1  # `own` leaves this bit spare
    largest_sums = (1 << x.bits) * np.abs(integers).sum(1) + np.abs(bias) / (fixed * x.scale)
    safe = (largest_sums < INT32_MAX >> shift) & (fixed * x.scale / y.scale < 0.499 * 2**shift)
    kept = fits.all(1) & (safe | (x.bits > 8))
    chosen = np.where(kept[:, None, None, None], integers.reshape(weights.shape), own[0])
    return chosen.astype(own[0].dtype), np.where(kept, fixed, own[1]), np.where(kept, bias, own[2])
