"""Which neighbouring results a stage makes together, so that one load serves several of them."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from capsc.backends.common.nest.expressions import Access, Dialect, Point

Extents = Mapping[int, int]
"""Loops, outermost first, each under the innermost of the axes that it covers."""

BODY_CYCLES = 112
"""The most in one pass of a loop. Its branch then takes under 5%, and it fits any code cache."""
_PASS_CYCLES = 10
"""To move the pointers on, count and branch."""
_FETCH_CYCLES = 2
"""For each instruction, the first time that a call fetches it from flash."""
_WIDEST = 8


@dataclass(frozen=True)
class Work:
    """What one result takes."""

    loads: Sequence[Access]
    """Those of each step of its reductions; with none, those of the result itself."""
    steps: int
    step_cycles: int
    """Beside the loads."""
    other_cycles: int
    sum_registers: int
    is_short: bool
    """Whether its steps are all written out, so that results can follow one another."""


def points(tile: Extents) -> list[Point]:
    places = itertools.product(*map(range, tile.values()))
    return [dict(zip(tile, place, strict=True)) for place in places]


def unrolling(steps: int, cycles: int) -> int:
    """How many of a call's steps to write out: more save branches, and take longer to fetch."""
    best = math.sqrt(steps * _PASS_CYCLES / (2 * _FETCH_CYCLES * cycles))
    return max(min(round(best), BODY_CYCLES // cycles), 1)


def best_tile(loops: Extents, work: Work, dialect: Dialect) -> Extents:
    count, cores = math.prod(loops.values()), dialect.cores or 1

    def time(tile: Extents) -> float:
        size = math.prod(tile.values())
        loads = sum(_distinct(access, tile) for access in work.loads)
        cycles = work.steps * (loads + size * work.step_cycles) + size * work.other_cycles
        if size > 1 and (
            _registers(tile, work) > dialect.registers or _is_long(cycles, size, work)
        ):
            return math.inf
        code = cycles if work.is_short else size * work.other_cycles
        return -(-count // size // cores) * (cycles + _PASS_CYCLES) + _FETCH_CYCLES * code

    return min(_tiles(loops), key=time)


def _is_long(cycles: int, size: int, work: Work) -> bool:
    return (cycles if work.is_short else size * work.other_cycles) > BODY_CYCLES


def _tiles(loops: Extents) -> Iterator[Extents]:
    """Along one loop or two. Of equal tiles, the innermost comes first."""
    yield {}
    sides = [
        (a, n) for a in reversed(list(loops)) for n in range(2, _WIDEST + 1) if loops[a] % n == 0
    ]
    yield from (dict([side]) for side in sides)
    yield from (dict([b, a]) for a, b in itertools.permutations(sides, 2) if a[0] != b[0])


def _distinct(access: Access, tile: Extents) -> int:
    return math.prod(width for axis, width in tile.items() if axis in access.strides)


def _registers(tile: Extents, work: Work) -> int:
    if not work.is_short:
        loads = sum(_distinct(access, tile) for access in work.loads)
        return math.prod(tile.values()) * work.sum_registers + loads + work.step_cycles // 4
    outer = next(iter(tile))
    held = [1 if outer in access.strides else _distinct(access, tile) for access in work.loads]
    shared = [
        n for n, a in zip(held, work.loads, strict=True) if any(x not in a.strides for x in tile)
    ]
    return work.sum_registers + work.steps * sum(shared) + 2 * (len(shared) < len(held))
