"""The C for one element of a value: straight-line code in which nothing is computed twice."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from capsc.backends.common.nest.stages import Staging
from capsc.ir.arithmetic import INT32_MAX
from capsc.ir.nest.program import Strides

Point = Mapping[int, int]
"""For some axes, how far an element lies ahead of where the loops stand."""


@dataclass(frozen=True)
class Dialect:
    """What the generator may use on one family of cores."""

    module: str = "nest_powers"
    """The header of runtime_c that defines it all."""
    pair_dots: tuple[str, ...] = ()
    """The functions that add two 16-bit products to a sum of 32 bits, and to one of 64."""
    half_macs: tuple[str, ...] = ()
    """Those that multiply the low half of a pair, or its high half, and add to a sum."""
    has_vectors: bool = False
    registers: int = 9
    """How many an inner loop has for its sums and operands, beside its pointers and its counter."""
    groups_loads: bool = False
    """Whether loads are quicker in a row than between the instructions that use them."""
    flash_wait: float = 0.625
    """Cycles for each byte of constants: a typical flash waits 5 for 8 bytes."""
    cores: int = 0
    """How many share each stage, on a cluster."""


@dataclass(frozen=True)
class Access:
    """An array that a stage reads or writes, through a pointer that moves with its loops."""

    pointer: str
    bits: int
    strides: Strides
    address: str
    """Of the array."""
    offset: int = 0
    flash_bytes: int = 0
    """Its size, if it is a constant."""

    def distance(self, point: Point) -> int:
        return sum(self.strides.get(axis, 0) * ahead for axis, ahead in point.items())

    def at(self, point: Point) -> str:
        return f"{self.pointer}[{self.distance(point)}]"

    def has_pairs(self, axis: int) -> bool:
        """Whether its neighbours along `axis` are the halves of aligned words."""
        others = (self.offset, *(stride for a, stride in self.strides.items() if a != axis))
        return self.bits == 16 and self.strides.get(axis) == 1 and all(n % 2 == 0 for n in others)


class Block:
    """Lines of C, with a name for each expression that is in scope."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._scopes: list[dict[str, str]] = [{}]
        self._count = 0

    def line(self, text: str) -> None:
        self.lines.append("    " * len(self._scopes) + text)

    def variable(self, kind: str, stem: str, initial: str) -> str:
        self._count += 1
        self.line(f"{kind} {stem}{self._count} = {initial};")
        return f"{stem}{self._count}"

    def named(self, kind: str, expression: str) -> str:
        """A loop moves pointers, so no name from outside it stands for a load inside."""
        if expression in self._scopes[-1]:
            return self._scopes[-1][expression]
        self._scopes[-1][expression] = self.variable(f"const {kind}", "v", expression)
        return self._scopes[-1][expression]

    @contextmanager
    def loop(self, header: str, footer: str = "") -> Iterator[None]:
        self.line("CAPSC_NEST_ROLLED")
        self.line(f"{header} {{")
        self._scopes.append({})
        yield
        self._scopes.pop()
        self.line("}" + footer)


class Expressions:
    """`accesses` has each value that the stage loads, and `tables` the pointer to each table."""

    def __init__(
        self,
        staging: Staging,
        dialect: Dialect,
        accesses: Mapping[int, Access],
        tables: Mapping[int, str],
    ) -> None:
        self.block, self.accesses, self.dialect = Block(), accesses, dialect
        self.program, self.bounds, self._tables = staging.program, staging.bounds, tables
        self.rounded: set[int] = set()
        """The sums that started from the half with which their reader rounds."""

    def kind(self, value: int) -> str:
        return "int64_t" if self.bounds[value].bits > 32 else "int32_t"

    def fence(self) -> None:
        if self.dialect.groups_loads and "FENCE" not in self.block.lines[-1]:
            self.block.line("CAPSC_NEST_FENCE();")

    @contextmanager
    def moving(
        self, accesses: Sequence[Access], axis: int, passes: int, step: int
    ) -> Iterator[None]:
        """A loop whose passes move the pointers `step` along `axis`. They end as they began."""
        moves = {a.pointer: a.strides[axis] * step for a in accesses if axis in a.strides}
        left = self.block.variable("int32_t", "left", str(passes))
        self.block.line(f"CAPSC_NEST_PIN({left});")
        with self.block.loop("do", f" while (--{left});"):
            self.block.line(" ".join(f"CAPSC_NEST_PIN({access.pointer});" for access in accesses))
            yield
            for pointer, distance in moves.items():
                self.block.line(f"{pointer} += {distance};")
        for pointer, distance in moves.items():
            self.block.line(f"{pointer} -= {distance * passes};")

    def at(self, value: int, point: Point, known: dict[int, str]) -> str:
        """A name or a number for `value`. `known` has what is computed already at this point."""
        step = self.program[value]
        if step.opcode == "number":
            return str(step.amount) if step.amount >= 0 else f"({step.amount})"
        if value not in known:
            if value in self.accesses:
                text = self.accesses[value].at(point)
            elif found := self._high_product(value):
                a, by, b = found
                first = self.at(a, point, known) + f" * {by}" * (by > 1)
                text = f"capsc_nest_high_product({first}, {self.at(b, point, known)})"
            else:
                text = self._applied(value, [self.at(x, point, known) for x in step.operands])
            known[value] = self.block.named(self.kind(value), text)
        return known[value]

    def _high_product(self, value: int) -> tuple[int, int, int] | None:
        """A shifted product as the high word of another: a, a factor for it that fits, and b."""
        step = self.program[value]
        if (
            step.opcode != "shift"
            or step.amount > 32
            or (wide := step.operands[0]) in self.accesses
        ):
            return None
        if self.program[wide].opcode != "mul" or self.bounds[wide].bits <= 32:
            return None
        operands, by = self.program[wide].operands, 1 << 32 - step.amount
        pairs = (operands, operands[::-1])
        return next(
            ((a, by, b) for a, b in pairs if self.bounds[a].magnitude * by <= INT32_MAX), None
        )

    def product(self, operands: tuple[int, ...], a: str, b: str) -> str:
        is_wide = (
            self.bounds[operands[0]].magnitude * self.bounds[operands[1]].magnitude > INT32_MAX
        )
        return f"capsc_nest_product({a}, {b})" if is_wide else a if b == "1" else f"{a} * {b}"

    def _applied(self, value: int, operands: list[str]) -> str:
        step, a, b = self.program[value], operands[0], operands[-1]
        is_wide = self.bounds[step.operands[0]].bits > 32
        cast = "(int32_t)" if self.kind(value) == "int32_t" else ""
        match step.opcode:
            case "mul":
                product = self.product(step.operands, a, b)
                return cast + product if product.startswith("capsc") else product
            case "shift":
                shifted = self._shifted(step.operands[0], a, step.amount)
                return f"{cast}({shifted})" if is_wide else shifted
            case "clamp" if is_wide:
                return f"capsc_nest_clamp64({a}, {step.limits[0]}, {step.limits[1]})"
            case "clamp":
                return self._clamped(step.operands[0], a, *step.limits)
        return {
            "abs": f"{a} < 0 ? -{a} : {a}",
            "add": f"{a} + {b}",
            "decay": f"capsc_nest_decay({a}, {step.amount})",
            "flip": f"{b} < 0 ? -{a} : {a}",
            "log2": f"capsc_nest_log2{'_64' * is_wide}({a})",
            "max": f"capsc_nest_max({a}, {b})",
            "min": f"capsc_nest_min({a}, {b})",
            "scale": f"capsc_nest_scale{'_64' * is_wide}({a}, {b}, {max(step.limits, default=0)})",
            "store": a,
            "sub": f"{a} - {b}",
            "table": f"capsc_nest_table({self._tables.get(value)}, {a})",
        }[step.opcode]

    def can_round(self, value: int, amount: int) -> bool:
        """Whether its type has room for the half that a shift adds."""
        return (
            self.bounds[value].bits > 32 or self.bounds[value].high + (1 << amount - 1) <= INT32_MAX
        )

    def _shifted(self, value: int, x: str, amount: int) -> str:
        if value in self.rounded:
            return f"{x} >> {amount}"
        if self.can_round(value, amount):
            return f"({x} + {1 << amount - 1}) >> {amount}"
        return f"({x} >> {amount}) + ({x} >> {amount - 1} & 1)"

    def _clamped(self, value: int, x: str, low: int, high: int) -> str:
        if low == -high - 1 and high & (high + 1) == 0 and high:
            return f"CAPSC_NEST_SATURATE({x}, {high.bit_length() + 1})"
        if self.bounds[value].low < low:
            x = f"capsc_nest_max({x}, {low})"
        return f"capsc_nest_min({x}, {high})" if self.bounds[value].high > high else x
