"""The integer arithmetic that every kernel of every target must reproduce bit for bit.

All sums are exact, so a kernel may add in any order, and on any number of cores. Every right
shift rounds towards minus infinity; where a result is rounded to nearest, the half is added first.
"""

import math
from typing import Any

import numpy as np

from capsc.ir.graph import Array

INT32_MAX = (1 << 31) - 1

GAIN_SEGMENTS = 24
"""A gain table has this many straight pieces between each power of 4 and the next.

Each is ⅛ wide, so the top bits of a mantissa from 1 to 4 are its index.
"""

EXP_STEPS = 48
"""Steps of the exponential table in one unit of logit: 32767 · exp(−511 / 48) is below 1."""
EXP_TABLE = np.rint(32767 * np.exp(-np.arange(512) / EXP_STEPS)).astype(np.int16)
EXP_TABLE[-1] = 0  # all that lies beyond the table lands here


def exact_product_type(a: np.dtype[Any], b: np.dtype[Any], terms: int) -> np.dtype[Any]:
    """The quickest type that adds up so many products of two integer types with no rounding.

    NumPy multiplies float matrices far faster than integer ones, and a float is exact while every
    partial sum fits its significand.
    """
    largest_sum = terms * math.prod(max(-np.iinfo(t).min, np.iinfo(t).max) for t in (a, b))
    for candidate in (np.dtype(np.float32), np.dtype(np.float64)):
        if largest_sum <= 2 << np.finfo(candidate).nmant:
            return candidate
    return np.dtype(np.int64)


def clamp(x: Array, low: int, high: int) -> Array:
    """`np.clip`, without the checks that take it longer than the work on a small array."""
    return np.asarray(np.minimum(np.maximum(x, low), high))


def round_shift(x: Array, bits: int | Array) -> Array:
    """x / 2^bits, rounded to nearest with ties up."""
    return np.asarray((x + ((np.int64(1) << bits) >> 1)) >> bits)


def requantize(x: Array, multiplier: Array | int, shift: int) -> Array:
    """x · 2^shift · multiplier / 2^32, rounded. x · 2^shift must fit 32 bits.

    This is one instruction on Armv7E-M (SMMULR) and on Helium (VRMULH). Since x fits 32 bits, the
    multiplier's own rounding costs under a quarter of a step, so no right shift is needed.
    """
    return round_shift((x.astype(np.int64) << shift) * np.asarray(multiplier, np.int64), 32)


def quantize_multipliers(factors: Array) -> tuple[Array, int]:
    """The multipliers and the common shift that make `requantize` multiply by `factors`."""
    largest = float(np.abs(factors).max())
    shift = max(0, math.frexp(largest * (1 + 2.0**-30))[1] + 1) if largest else 0
    return np.rint(np.asarray(factors, np.float64) * 2.0 ** (32 - shift)).astype(np.int32), shift


def bit_length(x: Array) -> Array:
    """`int.bit_length` for non-negative int64."""
    estimate = np.frexp(x.astype(np.float64))[1].astype(np.int64)
    return np.asarray(estimate - ((x >> np.maximum(estimate - 1, 0) == 0) & (x > 0)))


def gain_knots(largest_q: int) -> Array:
    """The q of each entry of a gain table that reaches `largest_q`: one row for each power of 4."""
    octaves = (max(largest_q, 1).bit_length() + 1) // 2
    return np.outer(4.0 ** np.arange(octaves), 1 + np.arange(GAIN_SEGMENTS + 1) / 8)


def squash(s: Array, table: Array, shift: int) -> Array:
    """s · gain(q) along the last axis, unclamped, for q = Σ s² = m · 4^e with 1 ≤ m < 4.

    Row e of `table` samples gain(q) · 2^(e + shift) at m = 1, 1⅛, … 4. The factor 2^e makes an
    entry about the length of the result, so that 16 bits serve capsules of any size.
    """
    s = s.astype(np.int64)
    q = np.maximum((s * s).sum(-1, keepdims=True), 1)
    e = (bit_length(q) - 1) >> 1
    m = (q << np.maximum(30 - 2 * e, 0)) >> np.maximum(2 * e - 30, 0)
    segment, fraction = (m >> 27) - 8, (m >> 12) & 0x7FFF
    left, right = table[e, segment].astype(np.int64), table[e, segment + 1]
    return round_shift(s * (left + ((right - left) * fraction >> 15)), e + shift)


def exponentials(logits: Array, shift: int, axis: int) -> Array:
    """32767 · exp(logit − largest logit), for logits in units of 2^−shift table steps."""
    distance = round_shift(logits.max(axis, keepdims=True) - logits, shift)
    return np.asarray(EXP_TABLE[np.minimum(distance, len(EXP_TABLE) - 1)], np.int64)


def isqrt(q: Array) -> Array:
    """⌊√q⌋ for 0 ≤ q < 2^62."""
    root = np.sqrt(q.astype(np.float64)).astype(np.int64)
    root -= root * root > q
    return np.asarray(root + ((root + 1) * (root + 1) <= q))
