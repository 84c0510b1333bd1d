"""A schedule with a place in scratch for each buffer, and the schedules worth offering."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from capsc.backends.common.nest.schedule import Loop, Scheduler, readers_of, walk
from capsc.backends.common.nest.stages import CALL_CYCLES, Stage, Staging
from capsc.ir.nest.program import Axes
from capsc.ir.plan import ALIGNMENT

_MOST_RECOMPUTED = 6
"""How many of the largest buffers are tried for recomputing."""
_SLICE_BYTES, _SMALLEST_SLICE = (4096, 1024), 128
"""The sizes down to which buffers are cut. The smaller, the more calls of shorter stages."""
_WORTH_SAVING = 0.9
_THRIFT = 0.25
"""The best schedule has the least time × memory^this: halving the memory is worth 19% more time."""


@dataclass(frozen=True)
class Slice:
    """What exists at one time of the tensor that a stage stores."""

    axes: Axes
    size: int
    offset: int


class NestPlan:
    def __init__(
        self, staging: Staging, stages: Sequence[Stage], slice_bytes: int, flash_wait: float
    ) -> None:
        self.staging, self.stages = staging, stages
        self.body = Scheduler(staging, stages).arrange(slice_bytes)
        self.loops = dict(walk(self.body))
        """Those around each stage, for the stages in the order in which they run."""
        self.slices: dict[Stage, Slice] = {}
        self._place()
        self.scratch_bytes = max((s.offset + s.size for s in self.slices.values()), default=0)
        self.cycles = 0
        for stage, loops in self.loops.items():
            bound = [loop.axis for loop in loops]
            self.cycles += staging.cycles(stage) + CALL_CYCLES * staging.program.size(bound)
            self.cycles += round(flash_wait * staging.flash_traffic(stage, bound))

    def _place(self) -> None:
        """The largest first, each as low as those that live at the same time allow."""
        wanted = sorted(self._lives(), key=lambda each: -each[2])
        lives: dict[Stage, range] = {}
        for stage, axes, size, life in wanted:
            others = [s for s, o in lives.items() if o.start < life.stop and life.start < o.stop]
            offset = 0
            for taken in sorted((self.slices[s] for s in others), key=lambda each: each.offset):
                if taken.offset < offset + size:
                    offset = max(offset, taken.offset + taken.size)
            self.slices[stage], lives[stage] = Slice(axes, size, offset), life

    def _lives(self) -> Iterator[tuple[Stage, Axes, int, range]]:
        """A buffer that enters or leaves a loop lives for all of that loop."""
        times: dict[object, list[int]] = {}
        for time, (stage, loops) in enumerate(self.loops.items()):
            items: list[Loop | Stage] = [stage, *loops]
            for item in items:
                times.setdefault(item, []).append(time)
        for stage, readers in readers_of(self.stages).items():
            if stage.output is None:
                paths: list[list[Loop | Stage]] = [[*self.loops[s], s] for s in (stage, *readers)]
                shared = [a for a in self.loops[stage] if all(a in path for path in paths)]
                axes = tuple(
                    a for a in self.staging.axes(stage) if all(a != s.axis for s in shared)
                )
                axes = self.staging.stored_order(stage, axes)
                size = self.staging.program.size(axes) * self.staging.item_bytes(stage)
                spanned = [time for path in paths for time in times[path[len(shared)]]]
                life = range(min(spanned), max(spanned) + 1)
                yield stage, axes, -(-size // ALIGNMENT) * ALIGNMENT, life


def plans(staging: Staging, flash_wait: float, tensor_bytes: int) -> list[NestPlan]:
    """From the fastest to the smallest. `tensor_bytes` is what the inputs and the output take."""
    stages, tried = staging.stages(), set[int]()
    found = [NestPlan(staging, stages, size, flash_wait) for size in _SLICE_BYTES]
    for _ in range(_MOST_RECOMPUTED):
        large = [s for s, held in found[-1].slices.items() if held.size > _SLICE_BYTES[-1]]
        if not (untried := [stage for stage in large if stage.root not in tried]):
            break
        tried.add(untried[0].root)
        if copied := Scheduler(staging, stages).recomputing(untried[0]):
            stages = copied
            found += [NestPlan(staging, stages, size, flash_wait) for size in _SLICE_BYTES]
    smallest = min(found, key=lambda plan: plan.scratch_bytes)
    found.append(NestPlan(staging, smallest.stages, _SMALLEST_SLICE, flash_wait))
    return _worth_offering(found, tensor_bytes)


def _worth_offering(found: Sequence[NestPlan], tensor_bytes: int) -> list[NestPlan]:
    front: list[NestPlan] = []
    for plan in sorted(found, key=lambda plan: plan.cycles):
        if not front or plan.scratch_bytes < _WORTH_SAVING * front[-1].scratch_bytes:
            front.append(plan)

    best = min(front, key=lambda plan: plan.cycles * (plan.scratch_bytes + tensor_bytes) ** _THRIFT)
    return front[front.index(best) :]
