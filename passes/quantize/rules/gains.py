"""A squash's gain, as an integer table."""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir import gain as gains
from capsc.ir.arithmetic import gain_knots
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array

_LARGEST_ENTRY = 32767
"""Tables are int16."""
_LARGEST_SHIFT = 8
"""The most fractional bits in an entry. They take an 8-bit output's entries to 16 bits."""


@dataclass(frozen=True)
class Curve:
    """The length of a squash's result at each knot of its table, in real units."""

    knots: Array
    lengths: Array

    @property
    def longest(self) -> float:
        return float(np.abs(self.lengths).max())

    def times(self, factor: float) -> "Curve":
        return Curve(self.knots, self.lengths * factor)

    def limited(self, longest: float) -> "Curve":
        """Longer results saturate anyway, and would only take precision from the others."""
        return Curve(self.knots, np.clip(self.lengths, -longest, longest))

    def table(self, output_scale: float) -> tuple[Array, int]:
        """The table and the shift for `arithmetic.squash`."""
        entries = self.lengths / output_scale / np.sqrt(self.knots / self.knots[:, :1])
        room = _LARGEST_ENTRY / max(float(np.abs(entries).max()), 1)
        shift = min(max(math.floor(math.log2(room)), 0), _LARGEST_SHIFT)
        scaled = np.clip(np.rint(entries * 2**shift), -_LARGEST_ENTRY, _LARGEST_ENTRY)
        return scaled.astype(np.int16), shift


def curve(node: ir.Node, gain: str, input_scale: float, largest_q: int) -> Curve:
    """Sample the expression `gain`, for integer sums of squares up to `largest_q`."""
    knots = gain_knots(largest_q)
    q = knots * input_scale**2
    lengths = gains.evaluate(gain, q) * np.sqrt(q)
    if not np.isfinite(lengths).all():
        raise NodeError(node, f"its gain, {gain}, is not finite for every capsule.")
    return Curve(knots, lengths)
