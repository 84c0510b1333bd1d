"""A small integer matrix times a vector, as straight-line additions, subtractions and shifts.

Instructions name their values as {name}, and `allocate` gives those registers afterwards.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from capsc.backends.arm.dsp.winograd.algebra import Matrix


class _Term(NamedTuple):
    """sign · value · 2^shift. The values are the inputs, and then the shared sums."""

    value: int
    shift: int
    sign: int


class Additions:
    """Writes into `lines`. With `halfwords`, each value is two int16, and a shift is doublings."""

    def __init__(self, halfwords: bool) -> None:
        self.lines: list[str] = []
        self._halfwords = halfwords
        self._doubled: dict[str, str] = {}
        self._names = (f"{{v{number}}}" for number in itertools.count())

    def define(self, mnemonic: str, operands: str) -> str:
        """Add an instruction, and return the name of its result."""
        name = next(self._names)
        self.lines.append(f"{mnemonic} {name}, {operands}")
        return name

    def product(self, matrix: Matrix, inputs: Sequence[str]) -> Iterator[str]:
        """The value of each row in turn. A row's instructions are added when it is asked for."""
        rows, shared = _share_sums(matrix)
        known = dict(enumerate(inputs))

        def total(terms: Sequence[_Term]) -> str:
            for value in {term.value: None for term in terms if term.value not in known}:
                known[value] = total(shared[value])
            return self._sum([(term.shift, term.sign, known[term.value]) for term in terms])

        return map(total, rows)

    def _sum(self, terms: list[tuple[int, int, str]]) -> str:
        """By Horner's rule, from the largest shift down. A term is (shift, sign, value)."""
        (shift, sign, total), *rest = sorted(terms, reverse=True)
        for next_shift, next_sign, value in rest:
            mnemonic = "add" if sign == next_sign else "sub" if sign < 0 else "rsb"
            total = self._combine(mnemonic, value, total, shift - next_shift)
            shift, sign = next_shift, max(sign, next_sign)
        if sign < 0:
            total = self._combine("sub", total, total, 1)
        return self._shifted(total, shift)

    def _combine(self, mnemonic: str, a: str, b: str, shift: int) -> str:
        """a + b·2^shift, a − b·2^shift, or with "rsb" b·2^shift − a."""
        if not self._halfwords:
            return self.define(mnemonic, f"{a}, {b}" + f", lsl #{shift}" * bool(shift))
        b = self._shifted(b, shift)
        operands = f"{b}, {a}" if mnemonic == "rsb" else f"{a}, {b}"
        return self.define("sadd16" if mnemonic == "add" else "ssub16", operands)

    def _shifted(self, value: str, shift: int) -> str:
        if shift and not self._halfwords:
            return self.define("lsl", f"{value}, #{shift}")
        for _ in range(shift):
            if value not in self._doubled:
                self._doubled[value] = self.define("sadd16", f"{value}, {value}")
            value = self._doubled[value]
        return value


def allocate(lines: Sequence[str], registers: Sequence[str]) -> list[str] | None:
    """A value holds a register from its first mention to its last. None if there are too few."""
    uses = [list(dict.fromkeys(re.findall(r"{(\w+)}", line))) for line in lines]
    last = {name: index for index, names in enumerate(uses) for name in names}
    free, held, allocated = set(registers), dict[str, str](), []
    for index, (line, names) in enumerate(zip(lines, uses, strict=True)):
        free |= {held[name] for name in names if name in held and last[name] == index}
        for name in (name for name in names if name not in held):
            if not free:
                return None
            held[name] = min(free, key=registers.index)
            if last[name] > index:
                free.remove(held[name])
        allocated.append(line.format_map(held))
    return allocated


def _share_sums(matrix: Matrix) -> tuple[list[list[_Term]], dict[int, list[_Term]]]:
    """The terms of each row, and of each shared sum: greedily, the pair that recurs most."""
    rows = [[t for column, c in enumerate(row) for t in _digits(column, c)] for row in matrix]
    shared: dict[int, list[_Term]] = {}
    while True:
        counts = Counter(_pattern(*pair) for row in rows for pair in _pairs(row))
        recurring = [pattern for pattern, count in counts.items() if count > 1]
        if not recurring:
            return rows, shared
        best = max(recurring, key=lambda pair: (counts[pair], -pair[0].shift - pair[1].shift))
        value = len(matrix[0]) + len(shared)
        shared[value] = list(best)
        for row in rows:
            for a, b in _pairs(row):
                if a in row and b in row and _pattern(a, b) == best:
                    row.remove(a)
                    row.remove(b)
                    row.append(_Term(value, min(a.shift, b.shift), a.sign))


def _pairs(terms: list[_Term]) -> Iterator[tuple[_Term, _Term]]:
    return itertools.combinations(sorted(terms), 2)


def _pattern(a: _Term, b: _Term) -> tuple[_Term, _Term]:
    """The two terms, less the shift that they have in common and the first one's sign."""
    common = min(a.shift, b.shift)
    return _Term(a.value, a.shift - common, 1), _Term(b.value, b.shift - common, a.sign * b.sign)


def _digits(value: int, factor: int) -> Iterator[_Term]:
    """`factor` in the fewest signed powers of two."""
    for shift in itertools.count():
        if not factor:
            return
        if factor % 2:
            sign = 1 if factor == 3 else -1 if factor == -3 else 2 - factor % 4
            yield _Term(value, shift, sign)
            factor -= sign
        factor //= 2
