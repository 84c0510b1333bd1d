"""Choose a scale and a zero point for a range of real values."""

import numpy as np

from capsc.ir.graph import Array
from capsc.ir.quantization import QuantParams, Range, Scheme

NARROW_BITS, WIDE_BITS = 8, 16
"""The two widths between which `widths` chooses for each tensor."""

HEADROOM = 2
"""A 16-bit tensor can spare a bit for values beyond those seen in calibration."""
_OFFSET_MARGIN = {NARROW_BITS: 1.125, WIDE_BITS: HEADROOM}
"""How much wider than the calibrated range is one that leaves zero out."""
_LEAST_OFFSET_GAIN = {NARROW_BITS: 2, WIDE_BITS: 16}
"""How much finer its steps must be for that. At 16 bits, one bit more would not show."""
_FARTHEST_ZERO_POINT = 1 << 22
"""Finer steps would be lost in the float32 values that they stand for."""


def snap(scales: Array | float, scheme: Scheme) -> Array:
    """The nearest scales that the scheme allows and that are no finer."""
    return np.asarray(2 ** np.ceil(np.log2(scales) - 1e-9) if scheme == "pow2" else scales)


def choose_qparams(
    limits: Range, bits: int, scheme: Scheme, symmetric: bool = False
) -> QuantParams:
    """The finest parameters that cover `limits` and 0. Only 8-bit affine ones are asymmetric."""
    low, high = min(limits[0], 0), max(limits[1], 0)
    if high - low < 1e-30:
        low, high = -1, 1
    if bits == 8 and scheme == "affine" and not symmetric:
        least, greatest = QuantParams(1.0, bits=bits).limits
        scale = float(np.float32((high - low) / (greatest - least)))
        return QuantParams(scale, min(round(least - low / scale), greatest), bits)
    # Qm.n counts 1.0 as Q0.7, and so clips one step rather than waste a bit.
    steps = (1 << bits - 1) - (scheme == "affine")
    reach = max(-low, high) * (HEADROOM if bits > 8 else 1)
    return QuantParams(float(np.float32(snap(reach / steps, scheme))), 0, bits)


def offset_gain(limits: Range) -> float:
    """How many times narrower a range is for leaving zero out. 1 for a tensor that never varies."""
    low, high = limits
    size = max(-low, high)
    return max(size / (high - low), 1) if high - low > size / _FARTHEST_ZERO_POINT else 1


def offset_qparams(limits: Range, bits: int) -> QuantParams | None:
    """Affine parameters that cover `limits` and leave zero out, if that gains enough."""
    low, high = limits
    if offset_gain(limits) < _LEAST_OFFSET_GAIN[bits] * _OFFSET_MARGIN[bits]:
        return None
    centre, width = (low + high) / 2, (high - low) * _OFFSET_MARGIN[bits]
    scale = float(np.float32(max(width / (1 << bits), abs(centre) / _FARTHEST_ZERO_POINT)))
    params = QuantParams(scale, -round(centre / scale), bits) if scale > 1e-30 else None
    return params if params and params.offset else None


def widen(params: QuantParams, bits: int) -> QuantParams:
    """Parameters of more bits that hold every value of `params` exactly.

    Of the added bits, one takes up the zero point, one is headroom, and the rest refine the scale.
    A range that leaves zero out stays as it is.
    """
    if params.offset:
        finer = 1 << bits - params.bits
        return QuantParams(params.scale / finer, params.zero_point * finer, bits)
    return QuantParams(params.scale / (1 << bits - params.bits - 2), 0, bits)
