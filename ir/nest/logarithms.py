"""Base-2 logarithms in fixed point, which hold what spans more than any one scale.

A logarithm is an int32 with 16 fractional bits. Each function takes a few 32-bit multiplies and no
table. runtime_c/ops/capsc_nest_powers.h has the same in C.
"""

import numpy as np

from capsc.ir.arithmetic import round_shift
from capsc.ir.graph import Array

OCTAVE = 1 << 16
"""The logarithm of 2."""
LOG_OF_ZERO = -256 * OCTAVE
"""Stands for minus infinity: it is below the logarithm of any float32."""
ONE_BITS = 30
"""`decay` gives 2^30 for 0."""


def decay(x: Array, drop: int = 0) -> Array:
    """2^(30 − drop − x), rounded down, for x ≥ 0. Of a negative x, only the fraction counts.

    The fraction takes the minimax cubic that is exact at 0 and 1, with a relative error of 1.2e-4.
    """
    f = x.astype(np.uint32) & 0xFFFF
    fall = f * (45313 - (f * (15105 - (f * 2560 >> 16)) >> 16))
    return np.asarray(
        ((1 << ONE_BITS - drop) - (fall >> 2 + drop)) >> np.minimum(np.maximum(x >> 16, 0), 31)
    )


def _normalized(x: Array) -> tuple[Array, Array]:
    """Of x ≥ 0: its 17 leading bits, as uint32, and its length in bits."""
    # Clearing the low bits of a long integer lets float64 hold it with no rounding.
    exact = x if x.max() < 1 << 53 else np.where(x >> 40, x >> 20 << 20, x)
    fraction, length = np.frexp(exact.astype(np.float64))
    return (fraction * (1 << 17)).astype(np.uint32), length


def log2(x: Array) -> Array:
    """Of an integer of up to 63 bits; LOG_OF_ZERO if that is not positive.

    With x = 2^n · (1 + f), it is n + f + f · (1 − f) · p(f) for a minimax quadratic p, within 2e-4.
    """
    top, length = _normalized(np.maximum(x, 1))
    n, f = length.astype(np.int64) - 1, top & 0xFFFF
    p = 28752 - (f * (15667 - (f * 5383 >> 16)) >> 16)
    return np.where(x > 0, (n << 16) + f + ((f * (65536 - f) >> 16) * p >> 16), LOG_OF_ZERO)


def scale(x: Array, power: Array, limit: int) -> Array:
    """x · 2^power to 15 significant bits, rounded, and cut to ±limit, which is at most 2^29."""
    top, length = _normalized(np.abs(x))
    product = (top >> 2) * (decay(-power & 0xFFFF) >> 14)
    shift = 31 - length + (-power >> 16)
    rounded = round_shift(product, np.clip(shift, 0, 32))
    return np.asarray(np.sign(x) * np.minimum(np.where(shift < 0, limit, rounded), limit))
