"""Running stages under shared loops, so that only a slice exists of each tensor between them."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import networkx as nx

from capsc.backends.common.nest.stages import Stage, Staging
from capsc.ir.nest.program import Axes

Cluster = frozenset[Stage]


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
    """For stages that stand in an order in which they can run."""

    def __init__(self, staging: Staging, stages: Sequence[Stage]) -> None:
        self._staging, self._stages, self._readers = staging, stages, readers_of(stages)
        self._places = {stage: place for place, stage in enumerate(stages)}

    def arrange(self, slice_bytes: int) -> list[Loop | Stage]:
        """Share loops until each buffer is down to `slice_bytes`, the largest buffers first."""
        return self._arrange(self._stages, (), slice_bytes)

    def recomputing(self, stage: Stage) -> list[Stage] | None:
        """The stages, with a copy of this one for each run of its readers that can share a loop."""
        flow, readers = self._flow(self._stages), self._readers[stage]
        useless = self._shared_axes(self._closure(flow, [stage, *readers]), ())
        flow.remove_node(Cluster([stage]))
        runs: list[list[Stage]] = []
        for reader in readers:
            if runs and self._shared_axes(
                {stage, *self._closure(flow, [*runs[-1], reader])}, useless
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

    def _arrange(self, stages: Collection[Stage], bound: Axes, limit: int) -> list[Loop | Stage]:
        flow, staging = self._flow(stages), self._staging
        sizes = {
            stage: staging.item_bytes(stage)
            * staging.program.size({*staging.axes(stage)} - {*bound})
            for stage in stages
            if stage.output is None and all(reader in stages for reader in self._readers[stage])
        }
        for stage in sorted(sizes, key=lambda stage: (-sizes[stage], self._places[stage])):
            if sizes[stage] > limit:
                members = self._closure(flow, [stage, *self._readers[stage]])
                if members not in flow and self._shared_axes(members, bound):
                    parts = {part: members for part in flow if part <= members}
                    flow = nx.relabel_nodes(flow, parts)
                    flow.remove_edge(members, members)
        body: list[Loop | Stage] = []
        for cluster in nx.lexicographical_topological_sort(flow, self._last_place):
            if len(cluster) == 1:
                body += cluster
            else:
                axis = min(self._shared_axes(cluster, bound), key=partial(self._traffic, cluster))
                body.append(Loop(axis, self._arrange(cluster, (*bound, axis), limit)))
        return body

    def _traffic(self, cluster: Cluster, axis: int) -> bool:
        """Whether each pass of a loop over `axis` would read the same weights again."""
        return any(
            self._staging.flash_traffic(s, [axis]) > self._staging.flash_traffic(s, [])
            for s in cluster
        )

    def _last_place(self, cluster: Cluster) -> int:
        return max(map(self._places.__getitem__, cluster))

    def _flow(self, stages: Collection[Stage]) -> "nx.DiGraph[Cluster]":
        flow: nx.DiGraph[Cluster] = nx.DiGraph()
        for stage in stages:
            flow.add_node(own := Cluster([stage]))
            flow.add_edges_from((Cluster([s]), own) for s in stage.sources.values() if s in stages)
        return flow

    def _closure(self, flow: "nx.DiGraph[Cluster]", stages: Collection[Stage]) -> Cluster:
        """The clusters of those stages, and all that lie on a path between two of them."""
        ends = [cluster for cluster in flow if not cluster.isdisjoint(stages)]
        after, before = (
            {each for layer in nx.bfs_layers(graph, ends) for each in layer}
            for graph in (flow, flow.reverse(copy=False))
        )
        return Cluster().union(*(after & before))

    def _shared_axes(self, stages: Collection[Stage], bound: Axes) -> Axes:
        """Those over which one loop can run all the stages. A gather needs its source whole."""
        program = self._staging.program
        for stage in stages:
            if any(program[v].opcode == "store" and s in stages for v, s in stage.sources.items()):
                return ()
        shared = set.intersection(*({*self._staging.axes(stage)} for stage in stages))
        return tuple(sorted(shared - {*bound}))
