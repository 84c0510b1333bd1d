"""Writing Thumb-2 functions as text."""

import itertools
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence

from capsc.backends.arm.encoding import code_bytes
from capsc.backends.common.routine import Routine

REGISTERS = (*(f"r{n}" for n in range(13)), "lr")
LARGEST_OFFSET = 4095
"""The largest immediate offset, in bytes, of a load or a store."""
LOOP_BYTES = 1024
"""A hot loop stays under this, the size of a typical flash cache."""
_ALL_REGISTERS = (*REGISTERS, *(f"q{n}" for n in range(8)))
_COMMENT_WIDTH = 92
_FIFTH_ARGUMENT = ".Lfifth_argument"

Address = tuple[str, int]
"""A base register, and an offset in bytes."""


class Function:
    """A leaf function that may use every register, and keeps what else it needs on the stack.

    Args:
        function_type: Its C typedef, without the runtime's prefix.
        purpose: What it computes, with the layer's sizes.
        arguments: What r0, r1 and so on hold on entry.
        registers: What registers hold from then on. A key lists names and ranges, such as
            "r2 r4-r7". The header leaves out those that the instructions never use.
    """

    def __init__(
        self,
        function_type: str,
        purpose: str,
        arguments: Sequence[str],
        registers: Mapping[str, str],
    ) -> None:
        if not (purpose and arguments and registers):
            raise ValueError("a routine must state its purpose, arguments and register map")
        self._function_type, self._purpose = function_type, purpose
        self._arguments, self._registers = arguments, registers
        self._lines: list[str] = []
        self._slots: dict[str, int] = {}
        self._labels = itertools.count(1)

    def __call__(self, *instructions: str) -> None:
        self._lines += [f"    {instruction}" for instruction in instructions]

    @property
    def size(self) -> int:
        """An upper bound on its bytes so far."""
        return 4 * len(self._code())

    @property
    def code_bytes(self) -> int:
        """Its bytes so far, counting 2 for each instruction that has a narrow encoding."""
        return code_bytes(self._lines)

    @property
    def cycles(self) -> int:
        """Cycles to run straight through on a Cortex-M4: one a line, and one a run of loads."""
        runs = itertools.groupby(line.lstrip().startswith("ldr") for line in self._code())
        return len(self._code()) + sum(is_load for is_load, _ in runs)

    def aside(self, write: Callable[[], None]) -> list[str]:
        """The instructions that `write` would add, for the caller to schedule elsewhere."""
        start = len(self._lines)
        write()
        lines, self._lines[start:] = self._lines[start:], []
        return [line.strip() for line in lines]

    def comment(self, text: str) -> None:
        """Name a phase. Sizes belong in the purpose: here they would stop layers sharing code."""
        self(f"/* {text} */")

    def slot(self, name: str) -> str:
        """The operand for a word of the stack frame, whose offset is a local assembler symbol."""
        symbol = ".L" + name.replace(" ", "_")
        self._slots.setdefault(symbol, 4 * len(self._slots))
        return f"[sp, #{symbol}]"

    def fifth_argument(self) -> str:
        """The operand for the first argument that the caller passes on the stack."""
        return f"[sp, #{_FIFTH_ARGUMENT}]"

    def label(self) -> int:
        """A new local label: branch to it as `Nf` before it is placed, and as `Nb` after."""
        return next(self._labels)

    def place(self, label: int | None = None) -> int:
        label = label or self.label()
        self._lines.append(f"{label}:")
        return label

    def set(self, register: str, value: int) -> None:
        """register = value, in one or two instructions."""
        if -256 <= value < 0:
            self(f"mvn {register}, #{~value}")
            return
        value &= 0xFFFFFFFF
        if _is_immediate(value):
            self(f"mov {register}, #{value}")
            return
        self(f"movw {register}, #{value & 0xFFFF}")
        if value >> 16:
            self(f"movt {register}, #{value >> 16}")

    def add(self, target: str, source: str, value: int) -> None:
        """target = source + value, with no other register, and leaving the flags."""
        mnemonic, rest = ("add", value) if value >= 0 else ("sub", -value)
        if rest == 0 and target != source:
            self(f"mov {target}, {source}")
        while rest:
            fits = rest <= LARGEST_OFFSET or _is_immediate(rest)
            part = rest if fits else _top_byte(rest)
            self(f"{mnemonic} {target}, {source}, #{part}")
            source, rest = target, rest - part

    def add_wrapping(self, pointer: str, value: int, buffer_bytes: int, end: str) -> None:
        """Advance a pointer in a line buffer, wrapping at `end`. With 0 bytes it never wraps."""
        self.add(pointer, pointer, value)
        if buffer_bytes:
            inside = self.label()
            self(f"cmp {pointer}, {end}", f"blo {inside}f")
            self.add(pointer, pointer, -buffer_bytes)
            self.place(inside)

    def load(self, loads: Iterable[tuple[str, Address]], mnemonic: str = "ldr") -> None:
        """Loads in one run, since each after the first then takes one cycle rather than two."""
        near, far = [], []
        for register, (base, offset) in loads:
            if offset <= LARGEST_OFFSET:
                near.append(f"{mnemonic} {register}, [{base}, #{offset}]")
            else:
                self.add(register, base, offset & ~LARGEST_OFFSET)
                far.append(f"{mnemonic} {register}, [{register}, #{offset & LARGEST_OFFSET}]")
        self(*near, *far)

    def stream(
        self, addresses: Sequence[Address], spare: Sequence[str], mnemonic: str = "ldr"
    ) -> Iterator[str]:
        """The register that holds each value in turn, loading as many at a time as fit."""
        for first in range(0, len(addresses), len(spare)):
            loads = list(zip(spare, addresses[first:], strict=False))
            self.load(loads, mnemonic)
            yield from (register for register, _ in loads)

    def count_down(self, slot: str, spare: str, label: int) -> None:
        """Branch back to `label` until the count in `slot` runs out."""
        self(f"ldr {spare}, {self.slot(slot)}", f"subs {spare}, {spare}, #1")
        self(f"str {spare}, {self.slot(slot)}", f"bne {label}b")

    def routine(self) -> Routine:
        """The finished function, which saves the registers that it uses."""
        used = set(re.findall(r"\w+", " ".join(self._code())))
        saved = [register for register in REGISTERS[4:12] if register in used]
        # Even for a leaf, keep the stack aligned to 8 bytes.
        frame = 4 * (len(self._slots) + (len(self._slots) + len(saved) + 1) % 2)
        vectors = max((n for n in range(4, 8) if f"q{n}" in used), default=0)
        # Each of these is set up on entry, and undone in reverse order.
        pairs = [(f"push {{{', '.join([*saved, 'lr'])}}}", f"pop {{{', '.join([*saved, 'pc'])}}}")]
        if vectors:
            pairs.append((f"vpush {{d8-d{2 * vectors + 1}}}", f"vpop {{d8-d{2 * vectors + 1}}}"))
        if frame:
            pairs.append((f"sub sp, sp, #{frame}", f"add sp, sp, #{frame}"))
        slots = dict(self._slots)
        if _FIFTH_ARGUMENT[1:] in used:
            slots[_FIFTH_ARGUMENT] = frame + 4 * (len(saved) + 1) + 16 * max(vectors - 3, 0)
        lines = [
            *["    /* Stack slots, in bytes from sp */"] * bool(slots),
            *(f"    .set {symbol}, {offset}" for symbol, offset in slots.items()),
            *(f"    {opening}" for opening, _ in pairs),
            *self._lines,
            *(f"    {closing}" for _, closing in reversed(pairs)),
        ]
        return Routine(self._function_type, self._header(used), "\n".join(lines))

    def _code(self) -> list[str]:
        """Its instructions and labels, without the comments."""
        return [line for line in self._lines if not line.lstrip().startswith("/*")]

    def _header(self, used: Collection[str]) -> str:
        roles = [
            (" ".join(name for name in _expand(names) if name in used), role)
            for names, role in self._registers.items()
        ]
        tables = {
            "Arguments:": [(f"r{n}", argument) for n, argument in enumerate(self._arguments)],
            "Registers:": [(names, role) for names, role in roles if names],
        }
        width = max(len(names) for table in tables.values() for names, _ in table)
        lines = textwrap.wrap(self._purpose, _COMMENT_WIDTH)
        for title, table in tables.items():
            lines.append(title)
            for names, role in table:
                start = f"  {names:{width}}  "
                lines += textwrap.wrap(
                    role, _COMMENT_WIDTH, initial_indent=start, subsequent_indent=" " * len(start)
                )
        return "    /* " + "\n     * ".join(lines) + " */"


def _expand(names: str) -> Iterator[str]:
    """The registers in a key of a register map."""
    for part in names.split():
        first, _, last = part.partition("-")
        start, stop = _ALL_REGISTERS.index(first), _ALL_REGISTERS.index(last or first) + 1
        yield from _ALL_REGISTERS[start:stop]


def _top_byte(value: int) -> int:
    spare = max(value.bit_length() - 8, 0)
    return value >> spare << spare


def _is_immediate(value: int) -> bool:
    return _top_byte(value) == value
