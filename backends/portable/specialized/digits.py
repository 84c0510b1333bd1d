"""Dot products that load several weights at once, and never extract them.

Weights of b bits are stored plus 2^(b-1), as the digits w[k] of an unsigned word W. A digit is
(W >> b·k) - 2^b · (W >> b·(k+1)), so regrouping a dot product by those shifted words gives

    Σ w[k] · x[k] = Σ (W >> b·k) · (x[k] - 2^b · x[k-1])

modulo 2^32. The *factors* in brackets, and the correction for the offset, depend only on x. With
those in registers a MAC is a shift, a multiply and an add, for 8-bit and 4-bit weights alike.
"""

import math
from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import Array


@dataclass(frozen=True)
class Digits:
    """How a row of weights lies in words. A row takes whole bytes, and no more padding."""

    columns: int
    bits: int = 8

    @property
    def row_bytes(self) -> int:
        return -(-self.columns * self.bits // 8)

    @property
    def word_bytes(self) -> int:
        """The widest load that is aligned in every row: 1, 2 or 4."""
        return math.gcd(self.row_bytes, 4)

    @property
    def words(self) -> list[range]:
        """The columns in each word of a row, from its lowest digit."""
        step = 8 * self.word_bytes // self.bits
        return [range(self.columns)[k : k + step] for k in range(0, self.columns, step)]

    @property
    def offset(self) -> int:
        return 1 << self.bits - 1

    def pack(self, weights: Array) -> Array:
        """From signed [..., columns] to unsigned [..., words]."""
        digits = weights.astype(np.uint32) + np.uint32(self.offset)
        words = [
            sum(digits[..., k] << self.bits * place for place, k in enumerate(word))
            for word in self.words
        ]
        return np.stack(words, -1).astype(f"u{self.word_bytes}")
