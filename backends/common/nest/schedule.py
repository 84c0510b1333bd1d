"""Running stages under shared loops, so that only a slice exists of each tensor between them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from capsc.backends.common.nest.stages import Stage, Staging
from capsc.ir.nest.program import Axes

Flow = dict[int, int]
"""Clusters of stages in an order in which they can run, each with the stages that it reads."""


@dataclass(frozen=True, eq=False)
class Loop:
    axis: int
    body: Sequence["Loop | Stage"]


def walk(
    body: Sequence[Loop | Stage], around: tuple[Loop, ...] = ()
) -> Iterator[tuple[Stage, tuple[Loop, ...]]]:
    """Each stage in order, with the loops around it."""
    for item in body:
        if isinstance(item, Loop):
            yield from walk(item.body, (*around, item))
        else:
            yield item, around


def readers_of(stages: Sequence[Stage]) -> dict[Stage, list[Stage]]:
    readers: dict[Stage, list[Stage]] = {stage: [] for stage in stages}
    for stage in stages:
        for source in stage.sources.values():
            readers[source].append(stage)
    return readers


class Scheduler:
    """For stages that stand in an order in which they can run.

    A set of stages is a bit mask, with the first stage in the lowest bit.
    """

    def __init__(self, staging: Staging, stages: Sequence[Stage]) -> None:
        self._staging, self._stages, self._readers = staging, stages, readers_of(stages)
        self._bits = {stage: 1 << place for place, stage in enumerate(stages)}
        self._sources = {stage: self._mask(stage.sources.values()) for stage in stages}

    def arrange(self, slice_bytes: int) -> list[Loop | Stage]:
        """Share loops until each buffer is down to `slice_bytes`, the largest buffers first."""
        return self._arrange(self._mask(self._stages), (), slice_bytes)

    def recomputing(self, stage: Stage) -> list[Stage] | None:
        """The stages, with a copy of this one for each run of its readers that can share a loop."""
        flow, own = self._flow(self._mask(self._stages)), self._bits[stage]
        useless = self._shared_axes(_closure(flow, own | self._mask(self._readers[stage])), ())
        runs: list[list[Stage]] = []
        for reader in self._readers[stage]:
            if runs and self._shared_axes(
                own | _closure(flow, self._mask([*runs[-1], reader])), useless
            ):
                runs[-1].append(reader)
            else:
                runs.append([reader])
        return self._with_copies(stage, runs) if len(runs) > 1 else None

    def _with_copies(self, stage: Stage, runs: Sequence[Sequence[Stage]]) -> list[Stage]:
        firsts, stages = {run[0] for run in runs}, list[Stage]()
        latest: dict[Stage, Stage] = {}
        for old in (each for each in self._stages if each is not stage):
            for each in [stage, old] if old in firsts else [old]:
                sources = {value: latest[source] for value, source in each.sources.items()}
                latest[each] = replace(each, sources=sources)
                stages.append(latest[each])
        return stages

    def _arrange(self, scope: int, bound: Axes, limit: int) -> list[Loop | Stage]:
        flow, staging = self._flow(scope), self._staging
        sizes = {
            stage: staging.item_bytes(stage)
            * staging.program.size({*staging.axes(stage)} - {*bound})
            for stage in self._members(scope)
            if stage.output is None and not self._mask(self._readers[stage]) & ~scope
        }
        for stage in sorted((s for s in sizes if sizes[s] > limit), key=lambda s: -sizes[s]):
            cluster = _closure(flow, self._mask([stage, *self._readers[stage]]))
            if cluster not in flow and self._shared_axes(cluster, bound):
                flow = _joined(flow, cluster)
        body: list[Loop | Stage] = []
        for cluster in flow:
            if len(members := self._members(cluster)) == 1:
                body += members
            else:
                axis = min(self._shared_axes(cluster, bound), key=partial(self._rereads, members))
                body.append(Loop(axis, self._arrange(cluster, (*bound, axis), limit)))
        return body

    def _rereads(self, stages: Sequence[Stage], axis: int) -> bool:
        """Whether each pass of a loop over `axis` would read the same weights again."""
        traffic = self._staging.flash_traffic
        return any(traffic(stage, [axis]) > traffic(stage, []) for stage in stages)

    def _mask(self, stages: Iterable[Stage]) -> int:
        return sum({self._bits[stage] for stage in stages})

    def _members(self, mask: int) -> list[Stage]:
        return [stage for stage, bit in self._bits.items() if bit & mask]

    def _flow(self, scope: int) -> Flow:
        return {self._bits[stage]: self._sources[stage] & scope for stage in self._members(scope)}

    def _shared_axes(self, cluster: int, bound: Axes) -> Axes:
        """Those over which one loop can run all the stages. A gather needs its source whole."""
        program, stages = self._staging.program, self._members(cluster)
        for stage in stages:
            if program[stage.root].opcode == "store" and self._mask(self._readers[stage]) & cluster:
                return ()
        shared = set.intersection(*({*self._staging.axes(stage)} for stage in stages))
        return tuple(sorted(shared - {*bound}))


def _closure(flow: Flow, stages: int) -> int:
    """The clusters of those stages, and all that lie on a path between two of them."""
    after = before = needed = 0
    for cluster, sources in flow.items():
        after |= cluster if cluster & stages or sources & after else 0
    for cluster, sources in reversed(flow.items()):
        if cluster & (stages | needed):
            before, needed = before | cluster, needed | sources
    return after & before


def _joined(flow: Flow, joint: int) -> Flow:
    """With one cluster for all of `joint`, as late as its parts were, and its readers after it."""
    earlier, later, after, sources, left = dict[int, int](), dict[int, int](), joint, 0, joint
    for cluster, read in flow.items():
        if cluster & joint:
            sources, left = sources | read, left & ~cluster
        elif read & after or not left:
            later[cluster], after = read, after | cluster
        else:
            earlier[cluster] = read
    return earlier | {joint: sources & ~joint} | later
