"""Keeping what a quantized source model fixed: its weights' scales, and with them its integers."""

import numpy as np
import onnx_ir as ir

from capsc.ir.arithmetic import INT32_MAX, quantize_multipliers
from capsc.ir.graph import Array
from capsc.ir.quantization import QuantParams, weight_scales_of

Rounded = tuple[Array, Array, Array]
"""A layer's int8 weights, the scale of each output channel, and its real bias."""

_INTEGER_TOLERANCE = 1e-3
"""How far weight / scale may be from an integer: float32's error, with a wide margin."""


def keep_source(
    node: ir.Node, weights: Array, bias: Array, x: QuantParams, y: QuantParams, own: Rounded
) -> Rounded:
    """The source's integers for each channel that int8 and 32-bit sums can hold, else our `own`.

    A zero point in the weights can put a channel beyond int8. It is then rounded again.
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
    kept = fits.all(1) & safe
    chosen = np.where(kept[:, None, None, None], integers.reshape(weights.shape), own[0])
    return chosen.astype(own[0].dtype), np.where(kept, fixed, own[1]), np.where(kept, bias, own[2])
