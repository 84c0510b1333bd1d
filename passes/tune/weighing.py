"""One number for the error in all the outputs, by which tuning compares its choices."""

from collections.abc import Sequence

import numpy as np

from capsc.ir.graph import Array
from capsc.ir.outputs import Output
from capsc.passes.tune.closeness import CONSTANT, QUIET_SCORE, by_channel

_FEWEST_BY_CHANNEL = 8
"""With fewer values than this, a channel's own variance is mostly chance."""
_TINY = 1e-30


class Weighing:
    """Square error over variance about the mean, averaged over the channels, then the outputs.

    `floats` holds the float model's [samples, *shape] for each output, and gives the variances.
    """

    def __init__(self, outputs: Sequence[Output], floats: Sequence[Array]) -> None:
        self._outputs = [x.given(y) for x, y in zip(outputs, floats, strict=True)]
        self._variances = list(map(_variances, self._outputs, floats))

    def noise(self, got: Sequence[Array], wanted: Sequence[Array]) -> float:
        """For one sample or many. A value that became NaN counts as lost, which is 0 dB."""
        ratios = []
        for output, variance, ours, theirs in zip(
            self._outputs, self._variances, got, wanted, strict=True
        ):
            ours, theirs = (
                by_channel(output, y.reshape(-1, *output.shape)) for y in (ours, theirs)
            )
            with np.errstate(invalid="ignore"):
                ratio = np.square(ours - theirs) / variance[:, None]
            ratios.append(np.where(np.isfinite(ratio), ratio, np.isfinite(theirs)).mean())
        return float(np.mean(ratios))


def _variances(output: Output, floats: Array) -> Array:
    """What each channel's error is measured against.

    Class scores compete on one scale, so they share one variance. A constant channel takes that
    too, and a rare class counts as if it moved a little. Where nothing varies, size has to do.
    """
    y = by_channel(output, floats)
    y = np.where(np.isfinite(y), y, 0)
    own, peak = y.var(axis=0).mean(axis=1), np.abs(y).max(axis=(0, 2))
    moves = own > np.square(CONSTANT * peak)
    shared = max(own.mean() if moves.any() else np.square(y).mean(), _TINY)
    if output.has_classes or (len(y) - 1) * y.shape[2] < _FEWEST_BY_CHANNEL:
        return np.full(len(own), shared)
    least = np.where((peak <= 1) & output.has_scores, QUIET_SCORE**2, _TINY)
    return np.asarray(np.where(moves, np.maximum(own, least), shared))
