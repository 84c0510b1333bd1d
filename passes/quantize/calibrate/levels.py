"""Ranges for inputs that have few levels already, as scaled pixels do.

A scale equal to their spacing loses nothing. But where 0 falls halfway between two levels, as after
(x − 127.5) / 128, every value is then a tie, and rounding adds the most noise that it can. A step
that is a little longer makes neighbouring levels round the same way.
"""

import numpy as np
import onnx_ir as ir

from capsc.ir.data import Samples
from capsc.ir.graph import Array, name_of
from capsc.ir.ports import PORT_BITS
from capsc.ir.quantization import Range, Ranges
from capsc.ir.state import port_inputs
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT
from capsc.passes.quantize.qparams import choose_qparams

_SAMPLES = 32
_STEPS = (1 << PORT_BITS) - 1
_STRETCHES = (1, 1 + 1 / _STEPS, 1 + 1.5 / _STEPS)
"""The factors on the scale to try. They drift by 0, 1 and 1½ steps over the whole range."""


@graph_pass(requires=[FLOAT])
def suit_levels(model: ir.Model, samples: Samples, ranges: Ranges) -> Ranges:
    """`ranges`, with an input's range adjusted where that at least halves its rounding noise."""
    inputs = next(samples.batches(_SAMPLES)).inputs
    names = map(name_of, port_inputs(model.graph))
    return ranges | {name: _suited(inputs[name], ranges[name]) for name in names}


def _suited(x: Array, seen: Range) -> Range:
    levels, counts = np.unique(x, return_counts=True)
    if not 1 < len(levels) <= _STEPS + 1:
        return seen
    low, high = min(seen[0], 0), max(seen[1], 0)
    gaps = np.diff(levels.astype(np.float64))
    gap = gaps.sum() / np.rint(gaps / gaps.min()).sum()
    if not (parts := int(gap * (_STEPS + 0.01) / (high - low))):
        return seen

    def noise(limits: Range) -> float:
        """An error that is the same for all levels goes into the first layer's bias."""
        params = choose_qparams(limits, PORT_BITS, "affine")
        errors = params.dequantize(params.quantize(levels)) - levels
        return float(np.cov(errors / gap, fweights=counts, ddof=0)) + 1e-6

    factors = (gap / parts * _STEPS / (high - low) * stretch for stretch in _STRETCHES)
    best = min(((float(low * factor), float(high * factor)) for factor in factors), key=noise)
    return best if noise(best) < noise(seen) / 2 else seen
