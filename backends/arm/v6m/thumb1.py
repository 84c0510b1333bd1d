"""Writing Thumb-1 functions as text.

Most instructions reach only the low registers, r0 to r7, and set the flags. A high register can
be moved, added to and compared.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from capsc.backends.arm import thumb
from capsc.backends.common.routine import Routine

LOW, HIGH = thumb.REGISTERS[:8], thumb.REGISTERS[8:]
SIGNED_LOADS, STORES = {1: "ldrsb", 2: "ldrsh"}, {1: "strb", 2: "strh"}
"""By the bytes of a value. A signed load takes its offset from a register, never a number."""
_INSTRUCTION_BYTES = 2
_ALIGN, _MOST_PADDING = ".balign 8", 6
"""To a word of flash, so that a branch there fetches four instructions."""
_CONDITIONAL_REACH = 250
"""A conditional branch reaches 256 bytes from the address 4 after its own. Any other, 2048."""
_OPPOSITES = {"eq": "ne", "hs": "lo", "mi": "pl", "hi": "ls", "ge": "lt", "gt": "le"}
_OPPOSITES |= {b: a for a, b in _OPPOSITES.items()}


class Function(thumb.Function):
    """A leaf function for Armv6-M. Its helpers change the flags."""

    @property
    def size(self) -> int:
        """An upper bound on its bytes so far."""
        lines = [line.strip() for line in self._code() if not line.endswith(":")]
        return sum(_MOST_PADDING if line == _ALIGN else _INSTRUCTION_BYTES for line in lines)

    def set(self, register: str, value: int) -> None:
        """A low register = value, a byte at a time. A literal would be a read of flash."""
        value &= 0xFFFFFFFF
        if value >> 31:
            self.set(register, ~value)
            self(f"mvns {register}, {register}")
        elif value < 256:
            self(f"movs {register}, #{value}")
        elif value & 0xFF:
            self.set(register, value & ~0xFF)
            self(f"adds {register}, #{value & 0xFF}")
        else:
            zeros = (value & -value).bit_length() - 1
            self.set(register, value >> zeros)
            self(f"lsls {register}, {register}, #{zeros}")

    def advance(self, register: str, value: int, spare: str) -> None:
        """register += value. `spare` is a low register that it may overwrite."""
        if register in LOW and 0 < abs(value) < 256:
            self(f"{'adds' if value > 0 else 'subs'} {register}, #{abs(value)}")
        elif value:
            self.set(spare, value)
            self(f"add {register}, {spare}")

    def get(self, register: str, home: str) -> None:
        """Copy a high register or a word of memory to a low register."""
        self(f"{'ldr' if home.startswith('[') else 'mov'} {register}, {home}")

    def put(self, register: str, home: str) -> None:
        """Copy a low register to a high register or a word of memory."""
        self(f"str {register}, {home}" if home.startswith("[") else f"mov {home}, {register}")

    def put_number(self, value: int, home: str, spare: str) -> None:
        self.set(spare, value)
        self.put(spare, home)

    def array(self, name: str, words: int) -> str:
        """Reserve neighbouring stack slots, and return the first one's offset from sp."""
        slots = [self.slot(f"{name} {n}") for n in range(words)]
        return slots[0].removeprefix("[sp, ").removesuffix("]")

    def read_header(self, names: Sequence[str], pointer: str, spare: Sequence[str]) -> None:
        """Copy the words at `pointer`, which advances, to the slots with those names."""
        for first in range(0, len(names), len(spare)):
            loads = list(zip(spare, names[first:], strict=False))
            self(f"ldm {pointer}!, {{{', '.join(register for register, _ in loads)}}}")
            self(*(f"str {register}, {self.slot(name)}" for register, name in loads))

    @contextmanager
    def loop(self, condition: str = "ne") -> Iterator[None]:
        """Repeat the body while the flags that it leaves meet the condition."""
        top, start = self.place(), self.size
        yield
        if self.size - start <= _CONDITIONAL_REACH:
            self(f"b{condition} {top}b")
        else:
            done = self.label()
            self(f"b{_OPPOSITES[condition]} {done}f", f"b {top}b")
            self.place(done)

    @contextmanager
    def unless(self, condition: str) -> Iterator[None]:
        """Skip a short body if the flags meet the condition."""
        after = self.label()
        self(f"b{condition} {after}f")
        yield
        self.place(after)

    @contextmanager
    def counted(self, slot: str, spare: str) -> Iterator[None]:
        """Repeat the body until the count in that slot runs out."""
        with self.loop():
            yield
            self(f"ldr {spare}, {self.slot(slot)}", f"subs {spare}, #1")
            self(f"str {spare}, {self.slot(slot)}")

    def step_bytes(self, write: Callable[[], None]) -> int:
        """The size of what `write` would add."""
        return _INSTRUCTION_BYTES * len(self.aside(write))

    def entry(self, register: str, spare: str, label: int, step_bytes: int) -> None:
        """Turn a number of steps to skip into the address at which to enter an unrolled loop.

        The loop must follow within 1 KiB, and start with `start_unrolled(label)`.
        """
        self.set(spare, step_bytes)
        self(f"muls {register}, {spare}", f"adr {spare}, {label}f", f"add {register}, {spare}")

    def start_unrolled(self, label: int, entry: str) -> None:
        """Jump to the address in the register `entry`, and place the label that it counts from."""
        self(f"mov pc, {entry}", _ALIGN)
        self.place(label)

    def routine(self) -> Routine:
        """The finished function, which saves the registers that it uses."""
        used = set(re.findall(r"\w+", " ".join(self._code())))
        # PUSH and POP take no high register, so those go through low ones.
        moves = list(zip(LOW[4:], (name for name in HIGH[:4] if name in used), strict=False))
        carriers = [low for low, _ in moves]
        saved = [name for name in LOW[4:] if name in used or name in carriers]
        # Even for a leaf, keep the stack aligned to 8 bytes.
        words = len(self._slots) + (len(self._slots) + len(saved) + len(moves) + 1) % 2
        opening = [
            *["/* Stack slots, in bytes from sp */"] * bool(self._slots),
            *(f".set {symbol}, {offset}" for symbol, offset in self._slots.items()),
            f"push {{{', '.join([*saved, 'lr'])}}}",
            *(f"mov {low}, {high}" for low, high in moves),
            *[f"push {{{', '.join(carriers)}}}"] * bool(moves),
            *[f"sub sp, #{4 * words}"] * bool(words),
        ]
        closing = [
            *[f"add sp, #{4 * words}"] * bool(words),
            *[f"pop {{{', '.join(carriers)}}}"] * bool(moves),
            *(f"mov {high}, {low}" for low, high in moves),
            f"pop {{{', '.join([*saved, 'pc'])}}}",
        ]
        lines = [*(f"    {x}" for x in opening), *self._lines, *(f"    {x}" for x in closing)]
        return Routine(self._function_type, self._header(used | set(carriers)), "\n".join(lines))
