"""A program over integer tensors with named axes.

Each instruction gives one tensor, and is known by its place in the list. An axis is a number with
one extent throughout the program, and operands broadcast along the axes that they lack. So a
program has no reshapes or transposes, and a loop over an axis can span any instructions that have
it. All arithmetic is exact: `bounds` proves that it fits.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from capsc.ir.graph import Array, Shape

Axes = tuple[int, ...]
Strides = Mapping[int, int]
"""For each axis, how far one step along it moves in a flat array."""

Opcode = Literal[
    "number",  # the scalar `amount`
    "constant",  # constants[offset + index · strides]
    "input",  # the same of input number `amount`, whose integers are within `limits`
    "gather",  # the same of its operand, which is a store
    "store",  # its operand as a flat array, with its axes in that order
    "add",
    "sub",
    "mul",
    "max",
    "min",
    "abs",
    "flip",  # −a where b is negative, else a
    "shift",  # a / 2^amount, rounded to nearest with ties up
    "clamp",  # to `limits`
    "log2",  # these three are defined in `logarithms`
    "decay",  # which drops `amount` bits
    "scale",  # a · 2^b, within the symmetric `limits`
    "table",  # 256 · the straight lines between 257 constants from `offset`, for 0 ≤ a < 65536
    "dot",  # Σ a · b along the axes that the result lacks
    "largest",  # the largest a along the axes that the result lacks
]
LOADS = ("constant", "input", "gather")
REDUCTIONS = ("dot", "largest")
TABLE_ENTRIES = 257


@dataclass(frozen=True)
class Instruction:
    opcode: Opcode
    operands: tuple[int, ...] = ()
    axes: Axes = ()
    """Those of its result. They ascend, except in a store."""
    amount: int = 0
    limits: tuple[int, ...] = ()
    offset: int = 0
    strides: tuple[int, ...] = ()
    """One for each of `axes`."""


@dataclass(frozen=True, eq=False)
class Program:
    extents: tuple[int, ...]
    instructions: Sequence[Instruction]
    constants: Array
    """int32"""
    outputs: tuple[int, ...]
    """The stores that are its results."""

    def __getitem__(self, value: int) -> Instruction:
        return self.instructions[value]

    def shape(self, axes: Iterable[int]) -> Shape:
        return tuple(self.extents[axis] for axis in axes)

    def size(self, axes: Iterable[int]) -> int:
        return math.prod(self.shape(axes))

    def space(self, value: int) -> Axes:
        """The axes over which an instruction loops: its own, and those that it reduces."""
        step = self[value]
        read = step.operands if step.opcode in REDUCTIONS else ()
        return tuple(sorted(set(step.axes).union(*(self[each].axes for each in read))))

    def dense_strides(self, axes: Sequence[int]) -> dict[int, int]:
        """Those of an array that has these axes, in this order."""
        return {axis: self.size(axes[place + 1 :]) for place, axis in enumerate(axes)}

    def positions(self, load: Instruction) -> Array:
        """Where a load finds each of its elements."""
        index = np.array(load.offset)
        for extent, stride in zip(self.shape(load.axes), load.strides, strict=True):
            index = np.add.outer(index, np.arange(extent) * stride)
        return index

    def table(self, step: Instruction) -> Array:
        return self.constants[step.offset : step.offset + TABLE_ENTRIES]

    @cached_property
    def readers(self) -> list[list[int]]:
        """For each value, the instructions that have it as an operand."""
        found: list[list[int]] = [[] for _ in self.instructions]
        for value, step in enumerate(self.instructions):
            for operand in dict.fromkeys(step.operands):
                found[operand].append(value)
        return found

    def replacing(self, changes: Mapping[int, Instruction]) -> Self:
        steps = [changes.get(value, step) for value, step in enumerate(self.instructions)]
        return replace(self, instructions=steps)


def encode(instructions: Sequence[Instruction]) -> str:
    """One line of JSON for each instruction, without the fields that have their defaults."""
    return "\n".join(
        json.dumps({f.name: v for f in fields(step) if (v := getattr(step, f.name)) != f.default})
        for step in instructions
    )


def decode(text: str) -> list[Instruction]:
    rows = (json.loads(line) for line in text.splitlines())
    return [
        Instruction(**row | {name: tuple(v) for name, v in row.items() if isinstance(v, list)})
        for row in rows
    ]
