"""The loops of a sum or a maximum, with their innermost steps written out."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack

from capsc.backends.common.nest import vectors
from capsc.backends.common.nest.expressions import Access, Expressions, Point
from capsc.backends.common.nest.stages import Staging
from capsc.backends.common.nest.tiles import Extents, points, unrolling
from capsc.ir.nest.program import REDUCTIONS


def merged(code: Expressions, axes: Sequence[int], accesses: Sequence[Access]) -> dict[int, int]:
    """Neighbouring axes are one loop if every access runs on from one into the next."""
    loops: dict[int, int] = {}
    for axis in axes:
        extent = code.program.extents[axis]
        for outer in list(loops)[-1:]:
            if all(a.strides.get(outer, 0) == a.strides.get(axis, 0) * extent for a in accesses):
                extent *= loops.pop(outer)
        loops[axis] = extent
    return loops


def cone(code: Expressions, values: Iterable[int]) -> list[int]:
    """What one element of those values needs, down to loads and reductions."""
    found, waiting = set[int](), list(values)
    while waiting:
        if (value := waiting.pop()) not in found:
            found.add(value)
            if value not in code.accesses and code.program[value].opcode not in REDUCTIONS:
                waiting += code.program[value].operands
    return sorted(found)


class Reduction:
    def __init__(self, staging: Staging, code: Expressions, value: int, is_root: bool) -> None:
        self.value, self._code, self._is_root = value, code, is_root
        self._step, self._is_wide = code.program[value], code.bounds[value].bits > 32
        needed = cone(code, self._step.operands)
        self._loaded = [each for each in needed if each in code.accesses]
        self.loads = [code.accesses[each] for each in self._loaded]
        axes = [axis for axis in code.program.space(value) if axis not in self._step.axes]
        axes.sort(key=lambda a: -min(abs(x.strides[a]) for x in self.loads if a in x.strides))
        self._loops = merged(code, axes, self.loads)
        self._inner = list(self._loops)[-1]
        self._lanes = self._count_lanes()
        self.steps = -(-math.prod(self._loops.values()) // self._lanes)
        self.step_cycles = 1 + sum(staging.cost(v) for v in needed if v not in code.accesses)
        self.registers = 1 + self._is_wide

    def write(self, together: Sequence[Point], times: int) -> list[str]:
        """Returns the name of the result at each of those points. A call does this `times`."""
        code, lanes, inner = self._code, self._lanes, self._inner
        sums = [code.block.variable(code.kind(self.value), "sum", self._start()) for _ in together]
        most = unrolling(times * self.steps, (self.step_cycles + len(self.loads)) * len(sums))
        for origin, count in self._runs(most * lanes):
            whole = count - count % lanes
            steps = [(at, lanes) for at in range(0, whole, lanes)] + [
                (at, 1) for at in range(whole, count)
            ]
            batch = max(
                (8 if lanes == 2 and len(sums) == 1 else 4) // (len(self.loads) * len(sums)), 1
            )
            for first in range(0, len(steps), batch):
                self._fold(
                    [
                        (name, {**point, **origin, inner: origin.get(inner, 0) + at}, width)
                        for at, width in steps[first : first + batch]
                        for name, point in zip(sums, together, strict=True)
                    ]
                )
        return sums

    def _count_lanes(self) -> int:
        """How many terms one instruction can take."""
        code, axis, extent = self._code, self._inner, self._loops[self._inner]
        if code.dialect.has_vectors and (lanes := vectors.lanes(code, self.value, axis, extent)):
            return lanes
        if self._step.opcode != "dot" or len(code.dialect.pair_dots) <= self._is_wide:
            return 1
        operands = [code.accesses.get(v) for v in self._step.operands if code.bounds[v] != (1, 1)]
        return 2 if all(access and access.has_pairs(axis) for access in operands) else 1

    def _start(self) -> str:
        code, readers = self._code, self._code.program.readers[self.value]
        if self._step.opcode == "largest":
            return str(code.bounds[self.value].low)
        shift = code.program[readers[0]]
        is_rounded = not self._is_root and len(readers) == 1 and shift.opcode == "shift"
        if is_rounded and code.can_round(self.value, shift.amount):
            code.rounded.add(self.value)
            return str(1 << shift.amount - 1)
        return "0"

    def _runs(self, most: int) -> Iterator[tuple[Point, int]]:
        """Opens the loops, and yields each run of the innermost to write out, with its length."""
        rolled, unrolled, code = dict(self._loops), dict[int, int](), self._code
        while rolled and math.prod(unrolled.values()) * rolled[last := list(rolled)[-1]] <= most:
            unrolled = {last: rolled.pop(last), **unrolled}
        if not rolled:
            yield from self._written_out(unrolled, {})
            return
        last, extent = rolled.popitem()
        step = _even_step(
            extent, most // math.prod(unrolled.values()), 1 if unrolled else self._lanes
        )
        with ExitStack() as stack:
            for axis, count in rolled.items():
                stack.enter_context(code.moving(self.loads, axis, count, 1))
            with code.moving(self.loads, last, extent // step, step):
                yield from self._written_out({last: step, **unrolled}, {})
            if tail := extent % step:
                yield from self._written_out({last: tail, **unrolled}, {last: extent - tail})

    def _written_out(self, extents: Extents, origin: Point) -> Iterator[tuple[Point, int]]:
        for point in points({**extents, self._inner: 1}):
            yield {a: at + origin.get(a, 0) for a, at in point.items()}, extents[self._inner]

    def _fold(self, terms: Sequence[tuple[str, Point, int]]) -> None:
        """Each term is a sum's name, a point and a number of lanes. All their loads come first."""
        code, points = self._code, [point for _, point, _ in terms]
        halved = next((v for v in self._step.operands if self._takes_halves(v, points)), None)
        code.fence()
        loaded = [self._load(point, lanes, halved) for _, point, lanes in terms]
        code.fence()
        for (total, point, lanes), known in zip(terms, loaded, strict=True):
            if halved is None:
                code.block.line(self._statement(total, point, lanes, known))
                continue
            other = code.at(sum(self._step.operands) - halved, point, known)
            function = code.dialect.half_macs[code.accesses[halved].distance(point) % 2]
            code.block.line(f"{total} = {function}({known[halved]}, {other}, {total});")
        if code.dialect.groups_loads and not self._is_wide and self._lanes == 1:
            totals = dict.fromkeys(total for total, _, _ in terms)  # or many terms wait at once
            code.block.line(" ".join(f"CAPSC_NEST_PIN({total});" for total in totals))

    def _takes_halves(self, operand: int, points: Sequence[Point]) -> bool:
        """Whether different sums take the two halves of each word of this operand."""
        code, operands = self._code, self._step.operands
        if not code.dialect.half_macs or self._lanes > 1 or self._is_wide or len({*operands}) < 2:
            return False
        if operand not in code.accesses or any(code.bounds[v].bits > 16 for v in operands):
            return False
        distances = {code.accesses[operand].distance(point) for point in points}
        axes = [axis for axis in self._step.axes if any(point.get(axis, 0) % 2 for point in points)]
        is_aligned = any(map(code.accesses[operand].has_pairs, axes))
        return is_aligned and all(distance ^ 1 in distances for distance in distances)

    def _load(self, point: Point, lanes: int, halved: int | None) -> dict[int, str]:
        code, known = self._code, dict[int, str]()
        for value in self._loaded if lanes <= 2 else ():
            access = code.accesses[value]
            if lanes == 2 or value == halved:
                address = f"&{access.pointer}[{access.distance(point) & ~1}]"
                load = "capsc_nest_pair_in_row" if code.dialect.groups_loads else "capsc_nest_pair"
                known[value] = code.block.named("int32_t", f"{load}({address})")
            else:
                code.at(value, point, known)
        return known

    def _statement(self, total: str, point: Point, lanes: int, known: dict[int, str]) -> str:
        code, step = self._code, self._step
        if lanes > 2:
            return vectors.step(code, self.value, total, point, self._inner, lanes)
        if lanes == 2:
            a, b = (known.get(operand, "0x10001") for operand in step.operands)
            return f"{total} = {code.dialect.pair_dots[self._is_wide]}({a}, {b}, {total});"
        terms = [code.at(operand, point, known) for operand in step.operands]
        if step.opcode == "largest":
            return f"{total} = capsc_nest_max({total}, {terms[0]});"
        if self._is_wide and len(code.dialect.pair_dots) > 1:
            return f"{total} += capsc_nest_product({terms[0]}, {terms[1]});"  # one SMLAL
        return f"{total} += {code.product(step.operands, *terms)};"


def _even_step(extent: int, most: int, lanes: int) -> int:
    """A multiple of `lanes`: one that leaves no tail, if that is not much shorter than `most`."""
    options = range(most - most % lanes, 0, -lanes)
    return next((n for n in options if extent % n == 0 and 2 * n >= most), options[0])
