"""The extreme values of each tensor, and the headroom that a small calibration set needs.

A new sample exceeds the greatest of n with a chance of 1 / (n + 1). That clipping is in no figure
that a compile measures, as every calibration sample lies within the range. With a few dozen
samples, it can be most of an output's error.
"""

from collections.abc import Sequence

import numpy as np

from capsc.ir.graph import Array
from capsc.ir.quantization import Range

ENOUGH_SAMPLES = 200
"""From this many on, a range is what was seen. Fewer are extrapolated to at most this many."""
_TAIL = 8
"""How many gaps between the most extreme samples show how far a tail goes on."""
_ROUNDING_NOISE = 1 / (12 * 255**2)
"""The mean square error of 8-bit rounding, over the square of the range."""


class Extremes:
    """Keeps the few most extreme samples at each end of each tensor."""

    def __init__(self, tensors: int) -> None:
        self._tails = np.empty((0, 2, tensors))
        """[rank, end, tensor], the most extreme first. The low end is negated."""
        self._sizes = np.ones(tensors)
        self._samples = 0

    def add(self, tensors: Sequence[Array]) -> None:
        ends = [[-float(x.min()) for x in tensors], [float(x.max()) for x in tensors]]
        self._tails = np.sort(np.concatenate([self._tails, [ends]]), axis=0)[::-1][: _TAIL + 1]
        self._sizes = np.array([x.size for x in tensors])
        self._samples += 1

    def ranges(self, headroom: bool) -> list[Range]:
        """NaN or infinity stays. Headroom never takes an end to zero or across it."""
        seen = ends = self._tails[0]
        if headroom and 4 <= self._samples < ENOUGH_SAMPLES and np.isfinite(self._tails).all():
            ends = np.minimum(seen + self._headroom(), np.where(seen > 0, np.inf, seen / 2))
        return [(-float(low) + 0.0, float(high)) for low, high in ends.T]

    def _headroom(self) -> Array:
        """[end, tensor]: what makes the sum of clipping and rounding noise least.

        Take a tail to be exponential, with scale β. Then k times the gap after the k-th extreme is
        exponential with that scale too (Rényi), and their median is blind to an outlier. Headroom h
        leaves a clipping noise of 2β² e^(-h/β) / (n + 1), which all the tensor's values share.
        """
        gaps = -np.diff(self._tails[: self._samples // 2 + 1], axis=0)
        ranks = np.arange(1, len(gaps) + 1).reshape(-1, 1, 1)
        scale = np.median(ranks * gaps, axis=0) / np.log(2)
        span = np.maximum(self._tails[0].sum(axis=0), 1e-30)
        gain = scale / (span * _ROUNDING_NOISE * (self._samples + 1) * self._sizes)
        return np.asarray(scale * np.log(np.clip(gain, 1, ENOUGH_SAMPLES / self._samples)))
