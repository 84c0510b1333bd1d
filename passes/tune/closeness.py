"""How closely an output follows the float model's, and whether that is poor.

The signal is what varies: each value's deviation from its mean over the samples. An offset that
every sample shares carries no information, and must not hide the error. Each channel is judged as
well as the whole, since a loud channel hides a quiet one in the same way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from capsc.ir.graph import Array
from capsc.ir.outputs import Output

POOR_DB = 20.0
"""At this signal-to-noise ratio, the error is a tenth of the variation."""
POOR_CHANGES = 0.02
"""The share of the samples that may change class."""
EXACT_DB = 99.0
"""What is reported in place of an infinite ratio."""

_CHANCE = 0.025
"""How often each test may call a sound output poor."""
_SURE_DB = POOR_DB + 3
"""A ratio is poor if its confidence interval reaches under `POOR_DB` and lies wholly under this.

So many samples catch whatever is truly under the limit, and a few have to be well under it.
"""
_CLEAR_DB = POOR_DB + 10
_MOST_PLACES = 4
"""The places of a channel in one sample move together, and count as at most this many values."""
CONSTANT = 1e-6
"""A channel that varies by less than this share of its size shows only float32's own rounding."""
QUIET_SCORE, _SMALL_SCORE_ERROR = 0.03, 0.005
"""A rare class has a smaller standard deviation than the first, and RMS error than the second.

It has no variation to compare with, and is right to about one int8 step of its full scale. A score
that was lost to a coarse step is off by far more.
"""
_OUTLIER_POWER = 16
"""A sample is an outlier if its signal has this many times the power of the 90th percentile's."""
_TINY = 1e-30


@dataclass(frozen=True)
class Closeness:
    """One output, over some samples. Ratios are None if the float model gave NaN or infinity."""

    name: str
    samples: int
    snr_db: float | None
    """About the mean. Where nothing varies, as with one sample, about zero."""
    varies: bool = False
    worst_channel: int | None = None
    """None with one channel. Constant channels and rare classes are passed over."""
    worst_db: float | None = None
    changed: int | None = None
    """How many samples changed class. None for an output with no classes."""
    is_noisy: bool = False
    """Whether it, or a channel of it, is under `POOR_DB`, and not by the chance of the sample."""
    changes_class: bool = False
    """Whether over `POOR_CHANGES` of the samples change class, and not by chance either."""
    has_signal: bool = True
    """False if its ratios say nothing: for an index, or with only constants and rare classes."""

    @property
    def is_poor(self) -> bool:
        return self.is_noisy or self.changes_class

    @property
    def is_doubtful(self) -> bool:
        """Whether more samples might show it to be poor."""
        is_near = self.lowest_db < _CLEAR_DB or (self.changed or 0) > POOR_CHANGES * self.samples
        return is_near and not self.is_poor

    @property
    def lowest_db(self) -> float:
        """The lower of the whole output's ratio and the worst channel's."""
        ratios = (self.snr_db, self.worst_db) if self.has_signal else ()
        return min((db for db in ratios if db is not None), default=EXACT_DB)


def compare(
    outputs: Sequence[Output], got: Sequence[Array], wanted: Sequence[Array]
) -> list[Closeness]:
    """For each output, from its real values [samples, *shape] in the build and in float."""
    meters = [Meter(output) for output in outputs]
    for meter, ours, theirs in zip(meters, got, wanted, strict=True):
        meter.add(ours, theirs)
    return [meter.result() for meter in meters]


def decibels(signal: float, noise: float) -> float:
    if noise == 0:
        return EXACT_DB
    return round(min(10 * math.log10(max(signal, 1e-10 * noise) / noise), EXACT_DB), 1)


def by_channel(output: Output, y: Array) -> Array:
    """[samples, *shape] as [samples, channels, places], in float64."""
    if output.channel_axis is None:
        return y.reshape(len(y), 1, -1).astype(np.float64)
    moved = np.moveaxis(y.reshape(len(y), *output.shape), output.channel_axis + 1, 1)
    return moved.reshape(len(y), moved.shape[1], -1).astype(np.float64)


class Meter:
    """Takes one output a batch at a time, and keeps two numbers for each sample and channel."""

    def __init__(self, output: Output) -> None:
        self.output = output
        self._signal: list[Array] = []
        self._noise: list[Array] = []
        self._centre: Array = np.zeros(())
        """The first batch's mean, [channels, places]."""
        self._drift: Array = np.zeros(())
        """The sum of the deviations from it."""
        self._peak: Array = np.zeros(())
        self._changed = 0.0

    def add(self, got: Array, wanted: Array) -> None:
        ours, theirs = by_channel(self.output, got), by_channel(self.output, wanted)
        with np.errstate(invalid="ignore", over="ignore"):
            if not self._signal:
                self._centre = theirs.mean(axis=0)
            self._drift = self._drift + (theirs - self._centre).sum(axis=0)
            self._peak = np.maximum(self._peak, np.abs(theirs).max(axis=(0, 2)))
            self._signal.append(np.square(theirs - self._centre).mean(axis=2))
            self._noise.append(np.square(ours - theirs).mean(axis=2))
        if self.output.kind == "index":
            self._changed += float(np.mean(np.rint(ours) != theirs, axis=(1, 2)).sum())
        elif self.output.has_classes:
            self._changed += int(np.sum(self.output.classify(got) != self.output.classify(wanted)))

    def result(self) -> Closeness:
        signal, noise = np.concatenate(self._signal), np.concatenate(self._noise)
        name, count = self.output.name, len(signal)
        if not np.isfinite(signal.sum() + noise.sum()):
            return Closeness(name, count, None)
        variance = np.maximum(signal.mean(axis=0) - np.square(self._drift / count).mean(axis=1), 0)
        signal *= variance / np.maximum(signal.mean(axis=0), _TINY)
        error, moves = noise.mean(axis=0), variance > np.square(CONSTANT * self._peak)
        power = variance if moves.any() else np.square(self._centre).mean(axis=1)
        judged = np.flatnonzero(moves & ~self._is_rare(variance, error))
        if self.output.kind == "index":
            judged = judged[:0]  # one near tie moves an index far
        worst = None
        if len(variance) > 1 and judged.size:
            worst = int(judged[np.argmax(error[judged] / variance[judged])])
        changed = round(self._changed) if self.output.has_classes else None
        return Closeness(
            name,
            count,
            decibels(float(power.sum()), float(error.sum())),
            bool(moves.any()),
            worst,
            None if worst is None else decibels(variance[worst], error[worst]),
            changed,
            bool(judged.size) and self._is_noisy(signal, noise, judged),
            count > 1 and _chance_of(changed or 0, count) < _CHANCE,
            bool(judged.size),
        )

    def _is_rare(self, variance: Array, error: Array) -> Array:
        """The scores that look noisy only because they stay near 0 or 1, or far under another."""
        is_score = (self._peak <= 1) & self.output.has_scores
        level = self._centre.mean(axis=1)
        low = max(2 * QUIET_SCORE, level.max(where=is_score, initial=0) / 4)
        at_rest = ((level < low) | (level > 1 - 2 * QUIET_SCORE)) & (variance < QUIET_SCORE**2)
        looks_noisy = variance < error * 10 ** (_SURE_DB / 10)
        return np.asarray(is_score & at_rest & looks_noisy & (error < _SMALL_SCORE_ERROR**2))

    def _is_noisy(self, signal: Array, noise: Array, judged: Array) -> bool:
        """Outliers set the range and swell the signal too, so the rest are also judged alone."""
        signal, noise = (np.column_stack([x[:, judged], x.sum(axis=1)]) for x in (signal, noise))
        places = min(self._centre.shape[1], _MOST_PLACES)
        if _is_under_limit(signal, noise, places):
            return True
        usual = np.quantile(signal, 0.9, axis=0, method="lower")
        is_usual = np.median(signal / np.maximum(usual, _TINY), axis=1) <= _OUTLIER_POWER
        if self.output.has_scores or is_usual.all():
            return False
        moves = usual > _TINY
        return _is_under_limit(signal[is_usual][:, moves], noise[is_usual][:, moves], places)


def _is_under_limit(signal: Array, noise: Array, places: int) -> bool:
    """Whether the ratio in any column is poor, from [samples, columns] of power.

    Each ratio is taken to vary as a mean of squared normal values does. Its relative variance comes
    from the samples, by the delta method, and is large if a few of them hold most of the signal or
    of the noise. The worst of many columns is low by chance, so the upper bound allows for that.
    """
    if (count := len(signal)) < 2 or not signal.size:
        return False
    signals, noises = signal.mean(axis=0) + _TINY, noise.mean(axis=0) + _TINY
    variance = np.var(signal / signals - noise / noises, axis=0, ddof=1) / count
    variance = np.maximum(variance, 2 / ((count - 1) * places))
    db = 10 * np.log10(signals / noises * count / (count - 1))
    lower, upper = db - _margin(variance, _CHANCE), db + _margin(variance, _CHANCE / len(db))
    return bool(np.any((lower < POOR_DB) & (upper < _SURE_DB)))


def _margin(variance: Array, chance: float) -> Array:
    """How many dB a mean of squares with that relative variance falls short, with that chance.

    This is Wilson and Hilferty's approximation, limited to what holds for a single square.
    """
    root = 1 - variance / 9 + NormalDist().inv_cdf(chance) * np.sqrt(variance / 9)
    return np.asarray(-10 * np.log10(np.maximum(root**3, math.pi / 2 * chance**2)))


def _chance_of(changed: int, count: int) -> float:
    """How likely that many changes of class or more are, if the true share is `POOR_CHANGES`."""
    fewer = np.arange(changed)
    odds = (count - fewer) / (fewer + 1) * POOR_CHANGES / (1 - POOR_CHANGES)
    logs = count * math.log1p(-POOR_CHANGES) + np.cumsum(np.log([1, *odds]))[:changed]
    return float(1 - np.exp(logs).sum())
