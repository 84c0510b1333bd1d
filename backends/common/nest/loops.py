"""The loops of one stage: over tiles of its result, and inside those over each reduction."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from capsc.backends.common.nest.expressions import Access, Expressions, Point
from capsc.backends.common.nest.reductions import Reduction, cone, merged
from capsc.backends.common.nest.stages import CACHE_BYTES, Stage, Staging
from capsc.backends.common.nest.tiles import BODY_CYCLES, Extents, Work, best_tile, points
from capsc.ir.nest.program import REDUCTIONS

_TYPES = {8: "int8_t", 16: "capsc_i16", 32: "capsc_i32", 64: "capsc_i64"}


class StageWriter:
    def __init__(self, staging: Staging, stage: Stage, code: Expressions, result: Access) -> None:
        self._staging, self._stage, self._code, self._result = staging, stage, code, result
        self._accesses = [*code.accesses.values(), result]
        self._reductions = [
            Reduction(staging, code, value, value == stage.root)
            for value in stage.values
            if staging.program[value].opcode in REDUCTIONS
        ]

    def write(self, bound: Sequence[int]) -> None:
        """The caller loops over the `bound` axes of the result, and this over the others."""
        code, work = self._code, self._work()
        weights = [access for access in self._accesses if access.flash_bytes > CACHE_BYTES]
        free = [axis for axis in self._staging.axes(self._stage) if axis not in bound]
        if code.dialect.flash_wait:  # the loops that read the same weights again go inside
            free.sort(key=lambda axis: not all(axis in access.strides for access in weights))
        loops = merged(code, free, self._accesses)
        tile = best_tile(loops, work, code.dialect)
        passes = {
            axis: n // tile.get(axis, 1) for axis, n in loops.items() if n > tile.get(axis, 1)
        }
        with ExitStack() as stack:
            shared = stack.enter_context(self._sharing(passes, tile))
            for access in self._accesses:
                self._declare(access, [*bound, *shared])
            for axis in (axis for axis in passes if axis not in shared):
                stack.enter_context(
                    code.moving(self._accesses, axis, passes[axis], tile.get(axis, 1))
                )
            for together in [[p] for p in points(tile)] if work.is_short else [points(tile)]:
                self._results(together, math.prod(passes.values()) // (code.dialect.cores or 1) + 1)

    def _results(self, together: Sequence[Point], times: int) -> None:
        code, known = self._code, [dict[int, str]() for _ in together]
        for reduction in self._reductions:
            for each, name in zip(known, reduction.write(together, times), strict=True):
                each[reduction.value] = name
        cast = f"(int{self._result.bits}_t)" if self._result.bits < 32 else ""
        for point, each in zip(together, known, strict=True):
            result = code.at(self._stage.root, point, each)
            code.block.line(f"{self._result.at(point)} = {cast}{result};")
            if cast:  # or else the compiler packs two results in a word, which takes longer
                code.fence()

    def _work(self) -> Work:
        code, reductions = self._code, self._reductions
        rest = cone(code, [self._stage.root])
        inline = (
            min(self._staging.cost(value), 10) for value in rest if value not in code.accesses
        )
        cycles = 1 + sum(inline)  # a call takes little room
        loads = [code.accesses[value] for value in rest if value in code.accesses]
        if not reductions:
            return Work(loads, 1, 0, cycles + 2, 3, is_short=True)
        steps, each = max(r.steps for r in reductions), sum(r.step_cycles for r in reductions)
        inner = [access for r in reductions for access in r.loads]
        is_short = steps <= 4 and steps * (each + len(inner)) <= BODY_CYCLES // 2
        registers = sum(r.registers for r in reductions)
        return Work(inner, steps, each, cycles + len(loads), registers, is_short)

    @contextmanager
    def _sharing(self, passes: Extents, tile: Extents) -> Iterator[Extents]:
        """On a cluster, enough outer loops become one, whose passes the cores take in turn."""
        block, cores, shared = self._code.block, self._code.dialect.cores, dict[int, int]()
        if not cores:
            yield shared
            return
        for axis, count in passes.items():
            if not _is_balanced(math.prod(shared.values()), cores):
                shared[axis] = count
        left = math.prod(shared.values())
        with block.loop(f"for (int32_t n = capsc_cl_nest_first(team); n < {left}; n += {cores})"):
            for number, (axis, count) in enumerate(shared.items()):
                left //= count
                place = "(uint32_t)n" + f" / {left}" * (left > 1) + f" % {count}" * (number > 0)
                width = f" * {tile[axis]}" if axis in tile else ""
                block.line(f"const int32_t i{axis} = (int32_t)({place}){width};")
            yield shared

    def _declare(self, access: Access, indexed: Sequence[int]) -> None:
        kind = "const " * (access is not self._result) + _TYPES[access.bits]
        terms = [f"i{axis} * {access.strides[axis]}" for axis in indexed if axis in access.strides]
        terms += [str(access.offset)] * bool(access.offset)
        start = f" + ({' + '.join(terms)})" if terms else ""
        self._code.block.line(f"{kind} *{access.pointer} = ({kind} *)({access.address}){start};")


def _is_balanced(passes: int, cores: int) -> bool:
    return passes >= 0.9 * cores * -(-passes // cores)
