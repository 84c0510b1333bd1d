"""The least and the greatest value of each instruction, for any input: the proof of no overflow."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capsc.ir.nest import logarithms
from capsc.ir.nest.program import Instruction, Program

_WIDE_OPERANDS = ("shift", "clamp", "log2", "scale")
"""The instructions whose first operand may have 64 bits. All other operands have 32."""
_WIDE_RESULTS = ("mul", "dot", "shift")


class Bounds(NamedTuple):
    low: int
    high: int

    @property
    def magnitude(self) -> int:
        return max(-self.low, self.high)

    @property
    def bits(self) -> int:
        """Of the narrowest type that holds it: 16, 32 or 64. An int32 can always be negated."""
        if self.low >= -(1 << 15) and self.high < 1 << 15:
            return 16
        return 32 if self.magnitude < 1 << 31 else 64


_NONE = Bounds(0, 0)


def bounds_of(program: Program) -> list[Bounds]:
    known: list[Bounds] = []
    for step in program.instructions:
        known.append(next_bounds(program, known, step))
    return known


def next_bounds(program: Program, known: Sequence[Bounds], step: Instruction) -> Bounds:
    """Raises OverflowError if an operand or the result of `step` could be too large."""
    operands = [known[operand] for operand in step.operands]
    if any(each.bits > 32 for each in operands[step.opcode in _WIDE_OPERANDS :]):
        raise OverflowError(f"an operand of {step} may not fit 32 bits")
    result = _dot(program, operands, step) if step.opcode == "dot" else _of(program, step, operands)
    if result.magnitude >= 1 << (62 if step.opcode in _WIDE_RESULTS else 31):
        raise OverflowError(f"the result of {step} may not fit")
    return result


def _of(program: Program, step: Instruction, operands: Sequence[Bounds]) -> Bounds:
    a, b, *_ = *operands, _NONE, _NONE
    match step.opcode:
        case "number":
            return Bounds(step.amount, step.amount)
        case "constant":
            values = program.constants[program.positions(step)]
            return Bounds(int(values.min()), int(values.max()))
        case "input":
            return Bounds(*step.limits)
        case "gather" | "store" | "largest":
            return a
        case "add":
            return Bounds(a.low + b.low, a.high + b.high)
        case "sub":
            return Bounds(a.low - b.high, a.high - b.low)
        case "mul":
            return _product(step, a, b)
        case "max":
            return Bounds(max(a.low, b.low), max(a.high, b.high))
        case "min":
            return Bounds(min(a.low, b.low), min(a.high, b.high))
        case "abs":
            return Bounds(0, a.magnitude)
        case "flip":
            return Bounds(-a.magnitude, a.magnitude)
        case "shift" if 0 < step.amount < 63:
            return Bounds(*((end + (1 << step.amount - 1)) >> step.amount for end in a))
        case "clamp":
            return Bounds(*(min(max(end, step.limits[0]), step.limits[1]) for end in a))
        case "log2":
            low = (
                (a.low.bit_length() - 1) * logarithms.OCTAVE
                if a.low > 0
                else logarithms.LOG_OF_ZERO
            )
            return Bounds(low, (max(a.high, 1).bit_length() * logarithms.OCTAVE) + 1)
        case "decay" if 0 <= step.amount < logarithms.ONE_BITS:
            return Bounds(0, 1 << logarithms.ONE_BITS - step.amount >> min(max(a.low >> 16, 0), 31))
        case "scale" if -step.limits[0] == step.limits[1] <= 1 << 29:
            return Bounds(step.limits[0] * (a.low < 0), step.limits[1])
        case "table" if a.low >= 0 and a.high < 1 << 16:
            entries = program.table(step)
            if np.abs(entries).max() < 1 << 15:
                return Bounds(256 * int(entries.min()), 256 * int(entries.max()))
    raise OverflowError(f"{step} is outside its domain")


def _product(step: Instruction, a: Bounds, b: Bounds) -> Bounds:
    corners = [x * y for x in a for y in b]
    is_square = step.operands[0] == step.operands[1]
    return Bounds(0 if is_square else min(corners), max(corners))


def _dot(program: Program, operands: Sequence[Bounds], step: Instruction) -> Bounds:
    """These hold for every partial sum as well, so a kernel may add in any order."""
    a, b = (program[operand] for operand in step.operands)
    summed = {*a.axes, *b.axes} - {*step.axes}
    term = _product(step, *operands)
    low, high = (program.size(summed) * end for end in (min(term.low, 0), max(term.high, 0)))
    if b.opcode == "constant":
        weights = np.abs(program.constants[program.positions(b)].astype(np.int64))
        own = tuple(place for place, axis in enumerate(b.axes) if axis in summed)
        repeats = math.prod(program.shape(summed - {*b.axes}))
        reach = int(weights.sum(own).max()) * repeats * operands[0].magnitude
        low, high = max(low, -reach), min(high, reach)
    return Bounds(low, high)
