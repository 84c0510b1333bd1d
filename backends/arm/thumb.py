"""Writing Thumb-2 functions as text."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

REGISTERS = (*(f"r{n}" for n in range(13)), "lr")
LARGEST_OFFSET = 4095
"""Of a load or a store."""
LOOP_BYTES = 1024
"""A hot loop stays under this, the size of a typical flash cache."""

Address = tuple[str, int]


class Function:
    """A leaf function that may use every register, and keeps what else it needs on the stack."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._slots: dict[str, int] = {}
        self._labels = itertools.count(1)

    def __call__(self, *instructions: str) -> None:
        self._lines += [f"    {instruction}" for instruction in instructions]

    @property
    def size(self) -> int:
        """Its bytes so far, at most."""
        return 4 * len(self._lines)

    @property
    def cycles(self) -> int:
        """Of going straight through it on a Cortex-M4, where a run of loads takes one more."""
        runs = itertools.groupby(line.lstrip().startswith("ldr") for line in self._lines)
        return len(self._lines) + sum(is_load for is_load, _ in runs)

    def aside(self, write: Callable[[], None]) -> list[str]:
        """The instructions that `write` would add."""
        start = len(self._lines)
        write()
        lines, self._lines[start:] = self._lines[start:], []
        return [line.strip() for line in lines]

    def comment(self, text: str) -> None:
        self(f"/* {text} */")

    def slot(self, name: str) -> str:
        """The operand for a word of the stack frame."""
        return f"[sp, #{4 * self._slots.setdefault(name, len(self._slots))}]"

    def label(self) -> int:
        """A new local label: branch to it as `Nf` before it is placed, and as `Nb` after."""
        return next(self._labels)

    def place(self, label: int | None = None) -> int:
        label = label or self.label()
        self._lines.append(f"{label}:")
        return label

    def set(self, register: str, value: int) -> None:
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

    def add_in_ring(self, pointer: str, value: int, ring: int, end: str) -> None:
        """Move a pointer on in a ring of that many bytes, which stops at `end`. 0 is no ring."""
        self.add(pointer, pointer, value)
        if ring:
            inside = self.label()
            self(f"cmp {pointer}, {end}", f"blo {inside}f")
            self.add(pointer, pointer, -ring)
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

    def text(self) -> str:
        """The body, saving the registers that it uses."""
        words = set(" ".join(self._lines).translate(str.maketrans(",[]{}!", "      ")).split())
        saved = [register for register in REGISTERS[4:12] if register in words]
        # Even for a leaf, keep the stack aligned to 8 bytes.
        frame = 4 * (len(self._slots) + (len(self._slots) + len(saved) + 1) % 2)
        opening = [
            f"push {{{', '.join([*saved, 'lr'])}}}",
            *[f"sub sp, sp, #{frame}"] * bool(frame),
        ]
        closing = [*[f"add sp, sp, #{frame}"] * bool(frame), f"pop {{{', '.join([*saved, 'pc'])}}}"]
        return "\n".join(
            [
                *(f"    {line}" for line in opening),
                *self._lines,
                *(f"    {line}" for line in closing),
            ]
        )


def _top_byte(value: int) -> int:
    spare = max(value.bit_length() - 8, 0)
    return value >> spare << spare


def _is_immediate(value: int) -> bool:
    return _top_byte(value) == value
