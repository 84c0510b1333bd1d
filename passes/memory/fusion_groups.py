"""Choose the fusion groups: neighbouring layers that run interleaved, row by row."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from capsc.ir.plan import FusionGroup, Layer, Lifetime
from capsc.passes.memory.lifetimes import FOREVER, Usage, accumulator_lifetimes, peak, step_times

_LONGEST_GROUP = 16
"""The most layers in a group. It keeps the search linear in the depth of the model."""


def interleave(layers: Sequence[Layer], usage: Usage) -> FusionGroup:
    """Schedule a group on demand: each row is computed just before a later layer reads it."""
    number = {layer: index for index, layer in enumerate(layers)}
    done, schedule = dict.fromkeys(layers, 0), []

    def advance(layer: Layer) -> None:
        for producer, steps_needed in usage.needs[layer]:
            while producer in done and done[producer] < steps_needed[done[layer]]:
                advance(producer)
        schedule.append(number[layer])
        done[layer] += 1

    producers = {producer for layer in layers for producer, _ in usage.needs[layer]}
    sinks = [layer for layer in layers if layer not in producers]
    for drivers in (sinks, layers):  # the second round computes the rows that nothing reads
        while waiting := [layer for layer in drivers if done[layer] < layer.steps]:
            advance(min(waiting, key=lambda layer: done[layer] / layer.steps))
    return FusionGroup(tuple(layers), tuple(schedule))


class Partitioner:
    """Cuts one order of layers into fusion groups, by dynamic programming over its prefixes.

    `start` and `end` bound a slice of that order. `scratch` gives each layer's scratch bytes.
    """

    def __init__(self, layers: Sequence[Layer], usage: Usage) -> None:
        self._layers, self._usage = layers, usage
        self._known: dict[tuple[int, int], tuple[FusionGroup, int]] = {}
        place = {layer: index for index, layer in enumerate(layers)}
        self._spans = {}
        for value in usage.tensors:
            first = place[usage.producer[value]] if value in usage.producer else 0
            last = max([first, *(place[reader] for reader in usage.readers(value))])
            self._spans[value] = (first, len(layers) if usage.is_output(value) else last)

    def lowest_peak(self, scratch: Mapping[Layer, int]) -> int:
        """The least that any partition has in use at its fullest moment, in bytes."""
        best = [0]
        for end in range(1, len(self._layers) + 1):
            lowest = math.inf
            for start in self._starts(end):
                if best[start] < lowest:
                    lowest = min(lowest, max(best[start], self.peak(start, end, scratch)))
                if self.peak(end - 1, end, scratch) <= best[end - 1] == min(best[-_LONGEST_GROUP:]):
                    break
            best.append(int(lowest))
        return best[-1]

    def groups(self, scratch: Mapping[Layer, int], limit: int, fewest: bool) -> list[FusionGroup]:
        """The partition into the `fewest` groups, or else the most, that peaks within `limit`."""
        best: dict[int, list[FusionGroup]] = {0: []}
        for end in range(1, len(self._layers) + 1):
            starts = [start for start in self._starts(end) if start in best]
            for start in sorted(starts, key=lambda start: len(best[start]), reverse=not fewest):
                if self.peak(start, end, scratch) <= limit:
                    best[end] = [*best[start], self._group(start, end)[0]]
                    break
        return best[len(self._layers)]

    def peak(self, start: int, end: int, scratch: Mapping[Layer, int]) -> int:
        """The most bytes in use at once while those layers run as one group."""
        return self._group(start, end)[1] + max(scratch[each] for each in self._layers[start:end])

    def _starts(self, end: int) -> list[int]:
        """Where a group that ends at `end` may start. Only layers that work by rows can fuse."""
        starts = [end - 1]
        while starts[-1] > max(end - _LONGEST_GROUP, 0) and self._layers[starts[-1] - 1].steps > 1:
            starts.append(starts[-1] - 1)
        return starts if self._layers[end - 1].by_rows else starts[:1]

    def _group(self, start: int, end: int) -> tuple[FusionGroup, int]:
        """Those layers interleaved, and the peak of all tensors while they run."""
        if (start, end) not in self._known:
            group = interleave(self._layers[start:end], self._usage)
            live = [v for v, (first, last) in self._spans.items() if first < end and last >= start]
            times = step_times(group)
            for value in live:
                if (producer := self._usage.producer.get(value)) and producer not in times:
                    times[producer] = np.full(producer.steps, -1)
                for reader in self._usage.readers(value):
                    if reader not in times:
                        earlier = self._layers.index(reader) < start
                        times[reader] = np.full(reader.steps, -1 if earlier else FOREVER)
            lifetimes = [self._usage.lifetime(value, times, group) for value in live]
            lifetimes += accumulator_lifetimes(group.layers, times).values()
            self._known[start, end] = group, peak([_from_start(each) for each in lifetimes])
        return self._known[start, end]


def _from_start(lifetime: Lifetime) -> Lifetime:
    """`lifetime`, with an empty interval for each part that died before the group starts."""
    dead = lifetime.death < 0
    return Lifetime(
        lifetime.edges, np.where(dead, 0, lifetime.birth), np.maximum(lifetime.death, -1)
    )
