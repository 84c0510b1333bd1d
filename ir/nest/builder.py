"""Writing a program, with the bounds of each value at hand."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from capsc.ir.graph import Array
from capsc.ir.nest.bounds import Bounds, next_bounds
from capsc.ir.nest.program import Axes, Instruction, Opcode, Program, Strides


class ProgramBuilder:
    """Each method returns a value. Equal instructions are one, and those with no effect are none.

    A method raises OverflowError rather than add an instruction that could overflow.
    """

    def __init__(self, extents: Sequence[int]) -> None:
        self._steps: list[Instruction] = []
        self.program = Program(tuple(extents), self._steps, np.zeros(0, np.int32), ())
        self.bounds: list[Bounds] = []
        self._values: dict[Instruction, int] = {}
        self._offsets: dict[bytes, int] = {}

    def axes(self, *values: int) -> Axes:
        return tuple(sorted({axis for value in values for axis in self._steps[value].axes}))

    def size(self, *values: int) -> int:
        return self.program.size(self.axes(*values))

    def number(self, amount: int) -> int:
        return self._append(Instruction("number", amount=amount))

    def constant(self, array: Array, axes: Axes) -> int:
        if (array == array.flat[0]).all():
            return self.number(int(array.flat[0]))
        strides = self.program.dense_strides(axes)
        return self._load(Instruction("constant", offset=self._pooled(array)), strides)

    def input(self, number: int, limits: tuple[int, int], offset: int, strides: Strides) -> int:
        load = Instruction("input", amount=number, limits=limits, offset=offset)
        return self._load(load, strides)

    def gather(self, store: int, offset: int, strides: Strides) -> int:
        return self._load(Instruction("gather", (store,), offset=offset), strides)

    def store(self, x: int, axes: Axes) -> int:
        assert set(self.axes(x)) <= set(axes)
        return self._append(Instruction("store", (x,), axes))

    def apply(self, opcode: Opcode, *operands: int) -> int:
        """An element-wise instruction with no settings."""
        neutral = {"add": Bounds(0, 0), "sub": Bounds(0, 0), "mul": Bounds(1, 1)}.get(opcode)
        if self.bounds[operands[-1]] == neutral:
            return operands[0]
        if opcode != "sub" and self.bounds[operands[0]] == neutral:
            return operands[1]
        return self._append(Instruction(opcode, operands, self.axes(*operands)))

    def shift(self, x: int, amount: int) -> int:
        if amount > 0 and (earlier := self._steps[x]).opcode == "shift":
            x, amount = earlier.operands[0], amount + earlier.amount
        if amount > 62:
            return self.number(0)
        return self._append(Instruction("shift", (x,), self.axes(x), amount)) if amount > 0 else x

    def clamp(self, x: int, low: int, high: int) -> int:
        if low <= self.bounds[x].low and self.bounds[x].high <= high:
            return x
        if (earlier := self._steps[x]).opcode == "clamp":
            low, high = (min(max(end, low), high) for end in earlier.limits)
            x = earlier.operands[0]
        return self._append(Instruction("clamp", (x,), self.axes(x), limits=(low, high)))

    def decay(self, x: int, drop: int) -> int:
        return self._append(Instruction("decay", (x,), self.axes(x), drop))

    def scale(self, x: int, power: int, limit: int) -> int:
        axes = self.axes(x, power)
        return self._append(Instruction("scale", (x, power), axes, limits=(-limit, limit)))

    def table(self, x: int, entries: Array) -> int:
        return self._append(Instruction("table", (x,), self.axes(x), offset=self._pooled(entries)))

    def reduce(self, opcode: Opcode, operands: Sequence[int], along: Iterable[int]) -> int:
        kept = tuple(sorted(set(self.axes(*operands)) - set(along)))
        if kept == self.axes(*operands):
            return self.apply("mul", *operands) if opcode == "dot" else operands[0]
        return self._append(Instruction(opcode, tuple(operands), kept))

    def finish(self, outputs: Sequence[int]) -> Program:
        """The program, without the instructions and constants that no output needs."""
        needed = set(outputs)
        for value in reversed(range(len(self._steps))):
            if value in needed:
                needed.update(self._steps[value].operands)
        kept, places = ProgramBuilder(self.program.extents), {}
        for value in sorted(needed):
            step = self._steps[value]
            if step.opcode == "constant":
                array = self.program.constants[self.program.positions(step)]
                step = replace(step, offset=kept._pooled(array))
            elif step.opcode == "table":
                step = replace(step, offset=kept._pooled(self.program.table(step)))
            places[value] = len(kept._steps)
            kept._steps.append(replace(step, operands=tuple(places[x] for x in step.operands)))
        kept._pooled(np.zeros(int(not kept.program.constants.size)))  # ONNX tools dislike empties
        return replace(kept.program, outputs=tuple(places[output] for output in outputs))

    def _load(self, load: Instruction, strides: Strides) -> int:
        axes = tuple(sorted(axis for axis, stride in strides.items() if stride))
        return self._append(replace(load, axes=axes, strides=tuple(strides[a] for a in axes)))

    def _pooled(self, array: Array) -> int:
        flat, pool = array.astype(np.int32).ravel(), self.program.constants
        if flat.tobytes() not in self._offsets:
            self._offsets[flat.tobytes()] = len(pool)
            self.program = replace(self.program, constants=np.concatenate([pool, flat]))
        return self._offsets[flat.tobytes()]

    def _append(self, step: Instruction) -> int:
        if step not in self._values:
            bounds = next_bounds(self.program, self.bounds, step)
            is_known = bounds.low == bounds.high and bounds.bits <= 32
            if is_known and step.opcode not in ("number", "store"):
                return self.number(bounds.low)
            self._values[step] = len(self._steps)
            self._steps.append(step)
            self.bounds.append(bounds)
        return self._values[step]
