"""Two MACs in one multiply.

Let X = x0 + 65536·x1 and W = w1 + 65536·w0. Modulo 2^32, X·W = x0·w1 + 65536·(x0·w0 + x1·w1). For
int8 values |x0·w1| < 32768, so the upper half, rounded by bit 15, is the sum of both products. ASRS
leaves that bit in the carry, and ADCS adds it with the rest.
"""

from collections.abc import Sequence

import numpy as np

from capsc.backends.arm.v6m.thumb1 import Function
from capsc.ir.graph import Array


def can_pair(pairs: Array) -> bool:
    """Whether no sum reaches 32768, as it can only if both weights of a pair are -128."""
    return not (pairs == -128).all(axis=-1).any()


def accumulate(f: Function, total: str, lost: str, kept: str) -> None:
    """total += the two products of X and W, which may be in either register."""
    f(f"muls {lost}, {kept}", f"asrs {lost}, {lost}, #16", f"adcs {total}, {lost}")


def packed(pairs: Array, bits: int) -> Array:
    """Words for `unpack`, from weights as [..., pairs, 2]. They must fill whole words.

    Each weight is made unsigned. A word has the first of each pair in its upper half.
    """
    fields = pairs.astype(np.int64).reshape(*pairs.shape[:-2], -1, 16 // bits, 2) + (1 << bits - 1)
    shifts = bits * np.arange(16 // bits)[:, None] + np.array([16, 0])
    return np.asarray((fields << shifts).sum((-2, -1)), np.uint32)


def set_masks(f: Function, bits: int, mask: str, halves: str) -> None:
    """The two constants of `unpack`: a field in each half of a word, and each field's top bit."""
    f.set(mask, 0x10001 * ((1 << bits) - 1))
    f.set(halves, 0x10001 << bits - 1)


def unpack(f: Function, registers: Sequence[str], bits: int, mask: str, halves: str) -> None:
    """Spread the packed word in the first register over all of them, as one W in each."""
    f(*(f"lsrs {x}, {registers[0]}, #{n * bits}" for n, x in enumerate(registers) if n))
    for register in registers:
        f(f"ands {register}, {mask}", f"subs {register}, {register}, {halves}")
