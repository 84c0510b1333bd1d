"""Schedule the layers of an integer graph, and lay their buffers out in one arena.

Requires the final graph, and the backend's kernel variants for each layer. Ensures that no
step overwrites a byte that a later step reads.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import onnx_ir as ir

from capsc.ir.graph import Array
from capsc.ir.plan import ALIGNMENT, Buffer, FusionGroup, Layer, Lifetime, Plan, VariantCost
from capsc.passes.memory.fusion_groups import Partitioner
from capsc.passes.memory.lifetimes import (
    Usage,
    accumulator_lifetimes,
    fullest_moment,
    peak,
    step_times,
)
from capsc.passes.memory.order import frugal_order
from capsc.passes.memory.placement import align, largest_gap, place
from capsc.passes.memory.row_blocks import Choice, Options, choose_blocks

__all__ = ["Planner", "chosen"]

_SLOWDOWNS = (1.005, 1.02, 1.05, 1.15, 1.5, float("inf"))
"""The levels that the search tries: how much slower than its fastest variant each layer may be.

The first treats estimates within 0.5% as ties. Each later one gives up about three times as much.
"""
_BALANCED_SLOWDOWN = _SLOWDOWNS[2]
_HARDLY_SLOWER, _WORTHWHILE_ARENA = 1.01, 0.8
"""The default trade, a matter of policy: up to 1% more cycles for an arena at least 20% smaller."""
_BLOCKS_ARENA, _BLOCKS_GAIN = 2.1, 0.02
"""The default trade for blocks of rows, also policy: an arena of up to so many times the least
that can be in use at once, where each such amount again saves at least that share of the cycles."""
_BLOCKS_BYTES = 7 * 1024
"""What blocks may add to an arena however small, as even a small part can spare that much."""
_BLOCK_TRIES = 4
"""Choices of blocks that are scheduled. Each corrects the last one's estimate."""
_PEAK_PERCENTS = (100, 105, 115)
"""Limits on the bytes in use at once, against the lowest. A higher one may pack more tightly."""


def chosen(options: Sequence[VariantCost], room: int) -> VariantCost:
    """The fastest variant that needs at most `room` bytes of scratch."""
    return min(
        (each for each in options if each.scratch_bytes <= room),
        key=lambda variant: (variant.cycles, variant.scratch_bytes),
    )


@dataclass(frozen=True)
class _Draft:
    """A schedule whose buffers have no offsets yet."""

    groups: tuple[FusionGroup, ...]
    times: Mapping[Layer, Array]
    scratch: list[Lifetime]
    """One block for each fusion group, which its layers share."""
    tensors: dict[ir.Value, Lifetime]
    accumulators: dict[Layer, Lifetime]

    @property
    def lifetimes(self) -> list[Lifetime]:
        return [*self.scratch, *self.tensors.values(), *self.accumulators.values()]

    @cached_property
    def placed(self) -> list[tuple[Lifetime, int]]:
        return list(zip(self.lifetimes, place(self.lifetimes), strict=True))

    @property
    def arena_bytes(self) -> int:
        return align(max(offset + lifetime.size for lifetime, offset in self.placed))


class Planner:
    """Searches over layer orders, fusion groups and kernel variants, trading cycles for arena."""

    def __init__(self, graph: ir.Graph, options: Options) -> None:
        self._graph, self._all_options, layers = graph, options, list(options)
        self._options = {
            layer: [each for each in variants if each.block_rows == 1] or variants
            for layer, variants in options.items()
        }
        self._usage = Usage(graph, {layer: self._options[layer][0] for layer in layers})
        orders = dict.fromkeys(map(tuple, (layers, frugal_order(layers, self._usage))))
        self._partitioners = [Partitioner(order, self._usage) for order in orders]

    @property
    def state_bytes(self) -> int:
        return self._usage.state.size

    def fastest(self) -> Plan:
        return self._with_blocks(self._fastest_by_rows(), math.inf)

    def balanced(self) -> Plan:
        """The fastest plan, unless one that is hardly slower takes far less memory.

        Blocks of rows are taken as far as they are worth their memory.
        """
        best = fastest = self._fastest_by_rows()
        draft = _smallest(self._drafts(_BALANCED_SLOWDOWN))
        if draft.arena_bytes <= fastest.arena_bytes * _WORTHWHILE_ARENA:
            plan = self._finish(draft)
            if plan.cycles <= fastest.cycles * _HARDLY_SLOWER:
                best = plan
        if self._options == self._all_options:
            return best
        scratch = self._scratch(math.inf)
        least = min(each.lowest_peak(scratch) for each in self._partitioners)
        limit = max(_BLOCKS_ARENA * least, least + _BLOCKS_BYTES, best.arena_bytes)
        return self._with_blocks(best, limit, _BLOCKS_GAIN * best.cycles / least)

    def smallest(self) -> Plan:
        drafts = (draft for slowdown in reversed(_SLOWDOWNS) for draft in self._drafts(slowdown))
        return self._finish(_smallest(drafts))

    def within(self, budget: int) -> Plan | None:
        """The fastest plan whose arena is no larger than `budget`."""
        for slowdown in _SLOWDOWNS:
            for draft in self._drafts(slowdown):
                if peak(draft.lifetimes) <= budget and draft.arena_bytes <= budget:
                    plan = self._finish(draft, budget - budget % ALIGNMENT)
                    return self._with_blocks(plan, budget)
        return None

    def _fastest_by_rows(self) -> Plan:
        return self._finish(_smallest(self._drafts(_SLOWDOWNS[0])))

    def _with_blocks(self, plan: Plan, limit: float, byte_cycles: float = 0) -> Plan:
        """`plan`, or a faster one in which some layers make several rows at once."""
        if self._options == self._all_options:
            return plan
        tried: dict[tuple[VariantCost, ...], tuple[Planner, list[_Draft]]] = {}
        estimated_limit = limit
        for _ in range(_BLOCK_TRIES):
            choice = choose_blocks(self._all_options, plan, estimated_limit, byte_cycles)
            if (variants := tuple(choice.values())) not in tried:
                tried[variants] = self._block_drafts(choice)
            estimated_limit += limit - peak(tried[variants][1][0].lifetimes)
        for variants in sorted(tried, key=_total_cycles):
            planner, drafts = tried[variants]
            may_do = _total_cycles(variants) < plan.cycles and peak(drafts[0].lifetimes) <= limit
            if may_do and (draft := _smallest(drafts)).arena_bytes <= limit:
                return planner._finish(draft)
        return plan

    def _block_drafts(self, choice: Choice) -> tuple["Planner", list[_Draft]]:
        """A planner for the variants that have those blocks, and its two most promising drafts."""
        options = {
            layer: [each for each in variants if each.blocking == choice[layer].blocking]
            for layer, variants in self._all_options.items()
        }
        planner = Planner(self._graph, options)
        drafts = planner._schedules({layer: each.scratch_bytes for layer, each in choice.items()})
        return planner, sorted(drafts, key=lambda draft: peak(draft.lifetimes))[:2]

    def _drafts(self, slowdown: float) -> list[_Draft]:
        return self._schedules(self._scratch(slowdown))

    def _scratch(self, slowdown: float) -> dict[Layer, int]:
        """The least that each layer needs at one level of slowdown."""
        scratch = {}
        for layer, options in self._options.items():
            allowed = max(min(each.cycles for each in options), 1) * slowdown
            scratch[layer] = min(each.scratch_bytes for each in options if each.cycles <= allowed)
        return scratch

    def _schedules(self, scratch: Mapping[Layer, int]) -> list[_Draft]:
        """The candidates, those with the lowest peak first."""
        lowest = {each: each.lowest_peak(scratch) for each in self._partitioners}
        partitions = dict.fromkeys(
            tuple(partitioner.groups(scratch, lowest[partitioner] * percent // 100, fewest))
            for fewest in (False, True)
            for percent in _PEAK_PERCENTS
            for partitioner in self._partitioners
        )
        return [self._draft(groups, scratch) for groups in partitions]

    def _draft(self, groups: tuple[FusionGroup, ...], scratch: Mapping[Layer, int]) -> _Draft:
        times: dict[Layer, Array] = {}
        blocks, step = [], 0
        for group in groups:
            times |= step_times(group, step)
            size = max(scratch[layer] for layer in group.layers)
            blocks.append(Lifetime.block(size, 2 * step, 2 * (step + len(group.schedule)) - 1))
            step += len(group.schedule)
        home = {y: group for group in groups for layer in group.layers for y in layer.outputs}
        tensors = {
            value: self._usage.lifetime(value, times, home.get(value, FusionGroup((), ())))
            for value in self._usage.tensors
        }
        return _Draft(groups, times, blocks, tensors, accumulator_lifetimes(times, times))

    def _finish(self, draft: _Draft, limit: int = 0) -> Plan:
        """Make the plan, giving each layer the fastest variant that fits in a gap under `limit`."""
        tensors, scratch, variants = draft.placed[len(draft.groups) :], {}, {}
        for group, (during, offset) in zip(draft.groups, draft.placed, strict=False):
            gap = largest_gap(during, tensors, limit or draft.arena_bytes)
            offset, room = max((offset, during.size), gap, key=lambda each: each[1])
            for layer in group.layers:
                variants[layer] = chosen(self._options[layer], room)
                scratch[layer] = Buffer(offset, variants[layer].scratch_bytes)
        buffers = [Buffer(offset, lifetime.size) for lifetime, offset in tensors]
        lower_bound, moment = fullest_moment(draft.lifetimes)
        # `| 1` goes from the time of an in-place read to that of its step: see `Lifetime`.
        running = (layer.name for layer, at in draft.times.items() if max(moment, 0) | 1 in at)
        return Plan(
            groups=draft.groups,
            buffers=dict(zip(draft.tensors, buffers, strict=False)),
            accumulators=dict(zip(draft.accumulators, buffers[len(draft.tensors) :], strict=True)),
            lifetimes=draft.tensors,
            scratch=scratch,
            variants=variants,
            arena_bytes=align(
                max(each.offset + each.size for each in (*buffers, *scratch.values()))
            ),
            lower_bound=lower_bound,
            state=self._usage.state,
            fullest=next(running, ""),
        )


def _total_cycles(variants: Iterable[VariantCost]) -> int:
    return sum(variant.cycles for variant in variants)


def _smallest(drafts: Iterable[_Draft]) -> _Draft:
    """The first with the smallest arena. Placing is slow, so the peak rules drafts out first."""
    best, *others = drafts
    for draft in others:
        if peak(draft.lifetimes) < best.arena_bytes and draft.arena_bytes < best.arena_bytes:
            best = draft
    return best
