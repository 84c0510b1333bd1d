"""What tuning needs from the calibration data, read in one pass and in bounded memory."""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.data import Samples
from capsc.ir.graph import Array, name_of, shape_of
from capsc.ir.quantization import Ranges
from capsc.ir.state import states_of
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT, SIMPLIFIED
from capsc.passes.quantize.calibrate import observe
from capsc.passes.tune.clipping import BINS, clippable, histogram
from capsc.passes.tune.layers import Weighted

_MOST_VALUES = 24 << 20
"""96 MB of float32: the limit on the rows kept for rounding, and on the held-out samples."""
_FEWEST_ROWS, _ENOUGH_ROWS = 16, 4096
_MOST_HELD, _MOST_HELD_MACS = 200, 10**9
_MOST_SPARE, _MOST_SPARE_MACS = 800, 2 * 10**8
_MOST_STEPS = 2000
_FEWEST_TO_SPLIT = 10
"""The fewest samples of which a fifth, two, can be held out."""


@dataclass(frozen=True)
class CalibrationStatistics:
    input_rows: dict[ir.Node, Array]
    """For GPTQ-style rounding: [groups, n, depth] im2col rows of each layer."""
    histograms: dict[str, Array]
    held: dict[str, Array]
    """The inputs and the float outputs of the held-out samples, which nothing is fitted to."""
    spare: dict[str, Array]
    """The same for some of the other samples, which settle a verdict that `held` leaves open.

    A model with state has `recording` instead.
    """
    is_split: bool
    """With very few samples, all of them are both fitted to and held."""
    recording: dict[str, Array]
    """For a model with state, the same for its first steps, all in a row. Otherwise empty."""


@graph_pass(requires=[FLOAT, SIMPLIFIED])
def gather(
    model: ir.Model, samples: Samples, ranges: Ranges, layers: list[Weighted]
) -> CalibrationStatistics:
    ends = list(map(name_of, (*model.graph.inputs, *model.graph.outputs)))
    held_at = _held_aside(model, samples, layers)
    others = [index for index in range(len(samples)) if index not in held_at]
    count = min(len(others), _affordable(model, layers, _MOST_SPARE, _MOST_SPARE_MACS))
    has_state = bool(states_of(model.graph))
    spare_at = set() if has_state else {others[at] for at in _spread(count, len(others))}
    is_split = len(samples) >= _FEWEST_TO_SPLIT
    fitted = len(samples) - len(held_at) * is_split
    samplers = [_RowSampler(layer, fitted, count) for layer, count in _row_counts(layers, fitted)]
    histograms = {name: np.zeros(BINS) for name in clippable(model, layers)}
    held, spare, recording, number = [], [], [], 0
    steps = _affordable(model, layers, _MOST_STEPS, _MOST_HELD_MACS) if has_state else 0
    names = [*histograms, *(layer.input for layer in layers), *ends]
    for index, tensors in enumerate(observe(model, samples, names)):
        sample = {name: tensors[name] for name in ends}
        if index < steps:
            recording.append(sample)
        if index in spare_at:
            spare.append(sample)
        if index in held_at:
            held.append(sample)
            if is_split:
                continue
        for sampler in samplers:
            sampler.take(number, tensors[sampler.layer.input])
        for name, counts in histograms.items():
            counts += histogram(tensors[name], ranges[name])
        number += 1
    return CalibrationStatistics(
        {sampler.layer.node: sampler.rows for sampler in samplers},
        histograms,
        _stacked(held),
        _stacked(spare),
        is_split,
        _stacked(recording),
    )


def _stacked(samples: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.stack([each[name] for each in samples]) for name in next(iter(samples), ())}


def _held_aside(model: ir.Model, samples: Samples, layers: list[Weighted]) -> set[int]:
    """Up to a fifth."""
    count = len(samples)
    affordable = max(_affordable(model, layers, _MOST_HELD, _MOST_HELD_MACS), 4)
    chosen = min(count // 5 if count >= _FEWEST_TO_SPLIT else count, affordable)
    if states_of(model.graph):
        return _spread(chosen, count, in_stretches=True)
    held = _spread(chosen, count)
    return held if samples.labels is None else _across_classes(held, samples.labels)


def _across_classes(held: set[int], labels: Array) -> set[int]:
    """Where classes take turns, as in a folder, every fifth sample can be of one class.

    If `held` misses half of the classes that it could cover, spread as many over the classes.
    """
    covered, possible = np.unique(labels[list(held)]).size, min(len(held), np.unique(labels).size)
    if 2 * covered > possible:
        return held
    by_class = np.argsort(labels, kind="stable")
    return {int(by_class[at]) for at in _spread(len(held), len(labels))}


def _affordable(model: ir.Model, layers: list[Weighted], most: int, most_macs: int) -> int:
    macs = sum(layer.weights * layer.places for layer in layers)
    values = sum(math.prod(shape_of(v)) for v in (*model.graph.inputs, *model.graph.outputs))
    return min(most, most_macs // max(macs, 1), _MOST_VALUES // values)


def _spread(chosen: int, count: int, in_stretches: bool = False) -> set[int]:
    """So many of `count` indices, spread evenly, since data is often sorted by class.

    Steps of a recording come in stretches, over which the errors in a state can add up.
    """
    if in_stretches and chosen > 1:
        length = min(math.isqrt(2 * chosen), chosen)
        firsts = _spread(chosen // length, count // length)
        return {first * length + step for first in firsts for step in range(length)}
    return {(2 * n + 1) * count // (2 * chosen) for n in range(chosen)}


def _row_counts(layers: list[Weighted], samples: int) -> list[tuple[Weighted, int]]:
    """Halve the largest share until all fit. A layer with too few rows is rounded to nearest."""
    counts = [min(layer.places * samples, max(_ENOUGH_ROWS, 8 * layer.depth)) for layer in layers]
    widths = [layer.groups * layer.depth for layer in layers]
    while (sizes := np.multiply(counts, widths)).sum() > _MOST_VALUES:
        counts[sizes.argmax()] //= 2
    return [pair for pair in zip(layers, counts, strict=True) if pair[1] >= _FEWEST_ROWS]


class _RowSampler:
    """Keeps `count` of a layer's rows, equally many from each sample, at seeded places."""

    def __init__(self, layer: Weighted, samples: int, count: int) -> None:
        self.layer = layer
        self.rows = np.zeros((layer.groups, count, layer.depth), np.float32)
        self._samples = samples
        self._rng = np.random.default_rng(0)

    def take(self, number: int, x: Array) -> None:
        first, end = (n * self.rows.shape[1] // self._samples for n in (number, number + 1))
        if end > first:
            places = self._rng.choice(self.layer.places, end - first, replace=False)
            self.rows[:, first:end] = self.layer.rows(x, places)
