"""Choose a scale and a zero point for a range of real values."""

import numpy as np

from capsc.ir.graph import Array
from capsc.ir.quantization import QuantParams, Range, Scheme

NARROW_BITS, WIDE_BITS = 8, 16
"""The two widths between which `widths` chooses for each tensor."""

_HEADROOM = 2
"""A 16-bit tensor can spare a bit for values beyond those seen in calibration."""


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
    reach = max(-low, high) * (_HEADROOM if bits > 8 else 1)
    return QuantParams(float(np.float32(snap(reach / steps, scheme))), 0, bits)


def widen(params: QuantParams, bits: int) -> QuantParams:
    """Symmetric parameters of more bits that hold every value of `params` exactly.

    Of the added bits, one takes up the zero point, one is headroom, and the rest refine the scale.
    """
    return QuantParams(params.scale / (1 << bits - params.bits - 2), 0, bits)
