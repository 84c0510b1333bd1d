"""Which values of a program are stored, and which are computed again wherever they are read."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from capsc.ir.nest.bounds import bounds_of
from capsc.ir.nest.program import LOADS, REDUCTIONS, Axes, Program

_LEAVES = ("number", *LOADS)
_CYCLES = {"abs": 2, "decay": 9, "flip": 3, "log2": 30, "scale": 32, "table": 10}
_CYCLES |= {"largest": 3, "max": 3, "min": 3, "number": 0, "store": 0}
"""Instructions of their C on a Cortex-M4. Any other opcode takes one."""
ACCESS_CYCLES = 2
"""Of a load or a store."""
_TILED_LOAD = 0.5
"""In a reduction, a load serves several terms."""
CACHE_BYTES = 256
"""The least that a flash keeps of the constants last read."""
CALL_CYCLES = 60
"""To enter a stage, set up its pointers, and leave, with its first fetches from flash."""


@dataclass(eq=False)
class Stage:
    """A nest of loops that stores one value, and computes on the way those that are not stored."""

    root: int
    values: list[int]
    """All that it computes or loads from outside the program's buffers. The root is last."""
    output: int | None = None
    """Which of the program's outputs it writes, if any."""
    sources: dict[int, "Stage"] = field(default_factory=dict)
    """The stage that stores each value which it reads."""


@dataclass(frozen=True)
class _Site:
    """A place where a value is needed: in a stage, and perhaps inside a reduction of that."""

    root: int
    reduction: int | None = None


class Staging:
    def __init__(self, program: Program) -> None:
        self.program, self.bounds = program, bounds_of(program)
        self._sites: dict[int, set[_Site]] = {}
        self._stored: set[int] = set()
        self._cones = self._cone_costs()
        for value in reversed(range(len(program.instructions))):
            self._place(value)

    def stages(self) -> list[Stage]:
        """In an order in which they can run."""
        program, made = self.program, dict[int, Stage]()
        for root in sorted(self._stored):
            if program[root].opcode != "store" or program.readers[root]:
                made[root] = self._stage(root, made)
        outputs = [self._stage(root, made, number) for number, root in enumerate(program.outputs)]
        return sorted([*made.values(), *outputs], key=lambda stage: stage.root)

    def axes(self, stage: Stage) -> Axes:
        return self.program[stage.root].axes

    def stored_order(self, stage: Stage, axes: Axes) -> Axes:
        """If every sum that reads a buffer runs along the same axes, those lie together."""
        program = self.program
        sums = [site.reduction for site in self._needs(stage.root) if site.reduction]
        along = {frozenset(program.space(value)) - {*program[value].axes} for value in sums}
        if len(along) != 1 or program[stage.root].opcode == "store":
            return axes
        return tuple(sorted(axes, key=along.pop().__contains__))

    def item_bytes(self, stage: Stage) -> int:
        return self.bounds[stage.root].bits // 8

    def constant_bytes(self, value: int) -> int:
        step = self.program[value]
        return (
            self.program.size(step.axes)
            * self.bounds[value].bits
            // 8
            * (step.opcode == "constant")
        )

    def flash_traffic(self, stage: Stage, bound: Iterable[int]) -> int:
        """The bytes of constants that it reads past the cache, inside loops over `bound`."""
        return sum(
            size * self.program.size({*bound} - {*self.program[value].axes})
            for value in stage.values
            if (size := self.constant_bytes(value)) > CACHE_BYTES
        )

    def cost(self, value: int) -> int:
        """The cycles of one instruction for one element."""
        step = self.program[value]
        if step.opcode in LOADS:
            return ACCESS_CYCLES
        is_wide = any(self.bounds[operand].bits > 32 for operand in step.operands)
        return _CYCLES.get(step.opcode, 1) + 3 * is_wide

    def cycles(self, stage: Stage) -> int:
        """For all of its elements."""
        program, total = self.program, (ACCESS_CYCLES + 1.0) * self.program.size(self.axes(stage))
        for value in (*stage.values, *stage.sources):
            if program[value].opcode in REDUCTIONS and value not in stage.sources:
                is_paired = all(self.bounds[x].bits == 16 for x in program[value].operands)
                total += self.cost(value) * program.size(program.space(value)) / (1 + is_paired)
                continue
            is_load = value in stage.sources or program[value].opcode in LOADS
            for site in self._needs(value) if value != stage.root else {_Site(value)}:
                each = (
                    self.cost(value)
                    if not is_load
                    else _TILED_LOAD
                    if site.reduction
                    else ACCESS_CYCLES
                )
                total += each * self._size(site) * (site.root == stage.root)
        return round(total)

    def _stage(self, root: int, made: dict[int, Stage], output: int | None = None) -> Stage:
        values = [v for v, sites in self._sites.items() if any(s.root == root for s in sites)]
        read = {operand for value in values for operand in self.program[value].operands}
        return Stage(
            root, sorted(values), output, {v: made[v] for v in sorted(read & self._stored)}
        )

    def _cone_costs(self) -> list[tuple[int, bool]]:
        """For each value, the cycles to compute an element again, and whether that reduces."""
        program, cones = self.program, list[tuple[int, bool]]()
        for value, step in enumerate(program.instructions):
            cycles, reduces = self.cost(value), step.opcode in REDUCTIONS
            for operand in set(step.operands) if step.opcode not in LOADS else ():
                is_private = (
                    program.readers[operand] == [value] and program[operand].axes == step.axes
                )
                if is_private or program[operand].opcode in _LEAVES:
                    cycles, reduces = cycles + cones[operand][0], reduces or cones[operand][1]
                else:
                    cycles += ACCESS_CYCLES
            cones.append((cycles, reduces))
        return cones

    def _needs(self, value: int) -> set[_Site]:
        return {
            _Site(site.root, reader) if self.program[reader].opcode in REDUCTIONS else site
            for reader in self.program.readers[value]
            for site in self._sites[reader]
        }

    def _size(self, site: _Site) -> int:
        return self.program.size(self.program.space(site.reduction or site.root))

    def _place(self, value: int) -> None:
        sites = self._needs(value)
        if self._is_stored(value, sites):
            self._stored.add(value)
            sites = {_Site(value)}
        self._sites[value] = sites

    def _is_stored(self, value: int, sites: set[_Site]) -> bool:
        step = self.program[value]
        if step.opcode == "store" or step.opcode in _LEAVES:
            return step.opcode == "store"
        size, uses = self.program.size(step.axes), sum(map(self._size, sites))
        cycles, reduces = self._cones[value]
        if reduces:
            return uses > size or any(site.reduction for site in sites)
        held = ACCESS_CYCLES + self.bounds[value].bits // 8  # a byte of RAM counts as a cycle
        return cycles * uses > (cycles + held) * size + ACCESS_CYCLES * uses + CALL_CYCLES // 2
