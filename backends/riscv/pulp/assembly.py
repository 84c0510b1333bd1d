"""RV32IM assembly with XpulpV2 instructions.

Those are written as words, so that any assembler takes them, the vendor's old one included.
"""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

_NAMES = (
    *("zero", "ra", "sp", "gp", "tp", "t0", "t1", "t2", "s0", "s1"),
    *(f"a{n}" for n in range(8)),
    *(f"s{n}" for n in range(2, 12)),
    *(f"t{n}" for n in range(3, 7)),
)
_SCRATCH = (*(f"a{n}" for n in range(8)), *(f"t{n}" for n in range(7)))
_SAVED = ("ra", *(f"s{n}" for n in range(12)))

_OPERATIONS = {
    "p.exthz": (0x33, 5, 0x08),
    "p.lh": (0x03, 7, 0x08),
    "p.mac": (0x33, 0, 0x21),
    "p.max": (0x33, 6, 0x02),
    "p.min": (0x33, 4, 0x02),
    "pv.dotsp.b": (0x57, 1, 0x4C),
    "pv.dotsp.h": (0x57, 0, 0x4C),
    "pv.pack.h": (0x57, 0, 0x68),
    "pv.sdotsp.b": (0x57, 1, 0x5C),
    "pv.sdotsp.h": (0x57, 0, 0x5C),
    # These take a shift, which is added to funct7. RN rounds, and N does not.
    "p.addN": (0x5B, 2, 0x00),
    "p.addRN": (0x5B, 6, 0x00),
    "p.mulsRN": (0x5B, 4, 0x40),
    "p.subuRN": (0x5B, 7, 0x40),
}
"""The opcode, funct3 and funct7 of each."""

_COMMENT_WIDTH = 92


def is_immediate(value: int) -> bool:
    """Whether it fits the 12 signed bits of an I-type instruction."""
    return -2048 <= value < 2048


class Routine:
    """A function that calls no other. Every instruction takes four bytes.

    Its text starts with a comment: its purpose, its arguments, the role of every register that it
    takes, and its stack slots. Layers share a routine if the texts are equal, so comments may state
    only such sizes as the instructions depend on.
    """

    def __init__(self, purpose: str, arguments: Sequence[str]) -> None:
        """`arguments` describes each of a0, a1 and so on."""
        if not purpose.strip():
            raise ValueError("A routine needs a purpose.")
        self._purpose = purpose
        self._free = [*_SCRATCH, *_SAVED]
        self._roles: dict[str, str] = {}
        self._lines: list[str] = []
        self.arguments = [self.register(role) for role in arguments]

    def registers(self, count: int, role: str) -> list[str]:
        """Take free registers, and enter them in the register map."""
        if not role.strip():
            raise ValueError("A register needs a role.")
        assert 0 < count <= len(self._free)
        taken, self._free = self._free[:count], self._free[count:]
        self._roles[" ".join(taken)] = role
        return taken

    def register(self, role: str) -> str:
        return self.registers(1, role)[0]

    def step(self, title: str, **roles: str | Sequence[str]) -> None:
        """Start a step with a comment, which names the registers that have a new role in it."""
        names = (
            f"{role} = {r if isinstance(r, str) else ' '.join(r)}" for role, r in roles.items()
        )
        self.emit(f"/* {title}{': ' * bool(roles)}{', '.join(names)} */")

    def emit(self, *instructions: str) -> None:
        self._lines += (f"    {each}" for each in instructions)

    def label(self, number: int) -> None:
        self._lines.append(f"{number}:")

    def xpulp(self, name: str, to: str, a: str, b: str, shift: int | None = None) -> None:
        opcode, funct3, funct7 = _OPERATIONS[name]
        text = f"{name} {to}, {a}, {b}" + ("" if shift is None else f", {shift}")
        self._word(text, opcode, funct3, to, a, funct7 + (shift or 0) << 5 | _NAMES.index(b))

    def load(self, to: str, pointer: str, step: int | str = 4) -> None:
        """Load a word, and then add `step`, a number or a register, to the pointer."""
        text = f"p.lw {to}, {step}({pointer}!)"
        if isinstance(step, str):
            self._word(text, 0x0B, 7, to, pointer, 0x10 << 5 | _NAMES.index(step))
        else:
            assert is_immediate(step)
            self._word(text, 0x0B, 2, to, pointer, step)

    def store(self, value: str, pointer: str, step: int = 4) -> None:
        assert 0 <= step < 2048
        high = step >> 5 << 5 | _NAMES.index(value)
        self._word(f"p.sw {value}, {step}({pointer}!)", 0x2B, 2, _NAMES[step % 32], pointer, high)

    def clip(self, register: str, bits: int) -> None:
        self._word(
            f"p.clip {register}, {register}, {bits}", 0x33, 1, register, register, 320 | bits
        )

    def set_low_byte(self, register: str, source: str) -> None:
        self._word(f"p.insert {register}, {source}, 7, 0", 0x33, 2, register, source, 0x67 << 5)

    def unpack(self, low: str, high: str, *, bits: int = 4) -> None:
        """Sign-extend the 4-bit or 8-bit weights in `high` to lanes twice as wide.

        The low half of each lane goes to `low`, and the high half stays.
        """
        lanes, funct3 = ("b", 7) if bits == 4 else ("h", 6)
        self.emit(f"slli {low}, {high}, {bits}")
        for each in (low, high):
            text = f"pv.sra.sci.{lanes} {each}, {each}, {bits}"
            self._word(text, 0x57, funct3, each, each, 0x24 << 5 | bits // 2)

    def constant(self, register: str, value: int) -> None:
        upper, lower = divmod(value + 2048, 4096)
        if upper:
            self.emit(f"lui {register}, {upper % 2**20}")
        self.emit(f"addi {register}, {register if upper else 'zero'}, {lower - 2048}")

    def advance(self, pointers: Sequence[str], step: int, spare: str) -> None:
        """Add `step` to each pointer. A step that is no immediate overwrites `spare`."""
        if not is_immediate(step):
            self.constant(spare, step)
            self.emit(*(f"add {each}, {each}, {spare}" for each in pointers))
        elif step:
            self.emit(*(f"addi {each}, {each}, {step}" for each in pointers))

    @contextmanager
    def loop(self, level: int, count: str) -> Iterator[None]:
        """A hardware loop, which runs at least once and holds no branch. Level 0 is the inner."""
        outside, self._lines = self._lines, []
        yield
        body, self._lines = self._lines, outside
        length = sum(not line.lstrip().startswith("/*") for line in body)
        assert 3 <= length < 2048
        text = f"lp.setup x{level}, {count}, +{4 * length}"
        self._word(text, 0x7B, 4, _NAMES[level], count, 2 * length)
        self._lines += (f"  {line}" for line in body)

    def text(self) -> str:
        saved = [name for name in _SAVED if name not in self._free]
        frame = -(-len(saved) // 4) * 16
        slots = {name: 4 * number for number, name in enumerate(saved)}
        stores, loads = (
            [
                f"    {verb} {name}, {offset}(sp) /* saved_{name} */"
                for name, offset in slots.items()
            ]
            for verb in ("sw", "lw")
        )
        start, end = ([f"    addi sp, sp, {size}"] if saved else [] for size in (-frame, frame))
        header = self._header(frame, slots)
        return "\n".join([*header, *start, *stores, *self._lines, *loads, *end, "    ret"])

    def _header(self, frame: int, slots: Mapping[str, int]) -> list[str]:
        def entry(text: str) -> list[str]:
            return textwrap.wrap(
                text, _COMMENT_WIDTH, initial_indent="  ", subsequent_indent=" " * 6
            )

        roles, count = [f"{r}: {role}" for r, role in self._roles.items()], len(self.arguments)
        stack = ", ".join(f"sp+{offset}=saved_{name}" for name, offset in slots.items())
        sections = {
            "Arguments:": roles[:count],
            "Registers:": roles[count:],
            f"Stack: {frame} bytes": [stack],
        }
        first, *lines = textwrap.wrap(self._purpose, _COMMENT_WIDTH)
        for title, entries in sections.items():
            lines += [title, *(line for each in entries for line in entry(each))]
        return [f"    /* {first}", *(f"     * {line}" for line in lines), "     */"]

    def _word(self, text: str, opcode: int, funct3: int, rd: str, rs1: str, high: int) -> None:
        """Encode one instruction. `high` is its upper 12 bits: an immediate, or funct7 and rs2."""
        registers = _NAMES.index(rs1) << 15 | _NAMES.index(rd) << 7
        self.emit(
            f".word {high % 4096 << 20 | registers | funct3 << 12 | opcode:#010x} /* {text} */"
        )
