"""The loop of a dense layer, at about one instruction for each MAC, the loads included.

A word of weights is multiplied whole, and again after each of its upper fields is masked off. The
difference between two such sums is the sum of one field, at that field's position. Where the real
weights do not prove that it fits 32 bits there, it moves to the stack after each segment of inputs.

SXTAB16 unpacks low bytes and adds inputs to them in one go. So two steps are crossed, as in
Winograd's inner product: (w0 + x1)(w1 + x0) is w0·x0 + w1·x1, plus w0·w1, which the bias cancels,
plus x0·x1, which is the same for every channel. That saves one multiply in four.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.dense_weights import NO_CHANNEL, Matrix, Run
from capsc.backends.arm.dsp.registers import Block
from capsc.backends.arm.dsp.tiles import W, X
from capsc.backends.arm.schedule import issue_cycles
from capsc.backends.arm.thumb import LOOP_BYTES, REGISTERS, Function
from capsc.backends.common.flash import flash_of
from capsc.ir.graph import Array
from capsc.ir.targets import Target

_SEGMENT_STEPS = 128
"""So many pairs of products of a halfword and a centred input fit 32 bits: 256·2^15·255."""
_ROUND_CYCLES = 7
"""One round of the loop over steps: two ADD, a load, CMP and a taken branch."""
_GROUP_INSTRUCTIONS = 12
"""Loading and moving the pointers, the output offset, and the loop over groups."""
_CHANNEL_INSTRUCTIONS = 6
"""Loading a bias, 2 to add and separate fields, SMMLAR, SSAT and a store."""
_FLUSH_INSTRUCTIONS = 5
"""For each sum, after each segment: a load, SUB, ADD, a store and a MOV."""
_LOADS = {"int8": "ldrsb", "uint8": "ldrb", "int16": "ldrsh", "uint16": "ldrh", "int32": "ldr"}


@dataclass(frozen=True)
class Loop:
    """The code of one run. A step takes two inputs through all the channels of a group."""

    matrix: Matrix
    run: Run
    tables: Sequence[Array]
    target: Target
    in_place: bool

    @property
    def input_bytes(self) -> int:
        """Bytes of input that one step reads."""
        return 2 if self.in_place else 4

    @property
    def lanes(self) -> int:
        return self.run.words * len(self.run.fields)

    @property
    def spare(self) -> tuple[str, ...]:
        return REGISTERS[2 : -self.lanes]

    @cached_property
    def sums(self) -> list[tuple[str, ...]]:
        """For each word, the register of each field."""
        registers, count = REGISTERS[-self.lanes :], len(self.run.fields)
        return [registers[first : first + count] for first in range(0, self.lanes, count)]

    @cached_property
    def is_segmented(self) -> bool:
        return self.matrix.may_overflow(self.run)

    @cached_property
    def is_crossed(self) -> bool:
        return self.matrix.is_crossed(self.run)

    @property
    def stride(self) -> int:
        """Steps that go together."""
        return 2 if self.in_place or self.is_crossed else 1

    @cached_property
    def starts(self) -> Array:
        return self.matrix.starts(self.run)

    def table_bytes(self, table: Array) -> int:
        return -(-self.lanes * table.itemsize // 4) * 4

    @cached_property
    def group_bytes(self) -> int:
        constants = sum(self.table_bytes(table) for table in (self.starts, *self.tables))
        return constants + 4 * self.run.words * self.matrix.steps

    @cached_property
    def other_instructions(self) -> int:
        """Those of a group, outside its steps."""
        op = self.matrix.op
        clamp = 0 if tiles.is_one_saturation(op) else 3
        channel = _CHANNEL_INSTRUCTIONS + len(self.tables) + (op.shift > 0) + clamp
        channel += any(self.matrix.offsets(self.run)) + self.is_segmented * 2 * _FLUSH_INSTRUCTIONS
        return _GROUP_INSTRUCTIONS + self.lanes * channel

    @property
    def step_instructions(self) -> float:
        weights = self.run.words * 3.5 if self.is_crossed else 2 * self.lanes
        return weights + (1.5 if self.in_place else 1)

    def code_bytes(self, unroll: int) -> float:
        """About half of a step's loads are narrow."""
        step = 4 * self.step_instructions - self.run.words - 1
        return 4 * self.other_instructions + unroll * step

    @cached_property
    def unroll(self) -> int:
        """Steps in a round: a longer one branches less, but has more code to fetch."""
        multiple = self.stride
        most = min(self.matrix.steps, _SEGMENT_STEPS // 4)
        lengths = range(multiple, most + 1, multiple)
        fitting = [n for n in lengths if self.code_bytes(n) < LOOP_BYTES] or [multiple]
        return min(fitting, key=self.cycles)

    def stall_cycles(self, unroll: int) -> float:
        flash, size = flash_of(self.target), self.code_bytes(unroll)
        return flash.read_stalls(self.run.groups * self.group_bytes) + flash.fetch_stalls(
            size, issue_cycles(self.target, size / 4, 0)
        )

    def cycles(self, unroll: int) -> float:
        steps, rounds = self.matrix.steps, math.ceil(self.matrix.steps / unroll)
        # A run of loads fills the spare registers, less those that on average hold inputs.
        held = 2 if self.is_crossed else 0.7 + self.in_place
        runs = (self.run.words + 1) / (len(self.spare) - held)
        instructions = steps * self.step_instructions + self.other_instructions
        instructions += _ROUND_CYCLES * (rounds * (rounds > 1) + bool(steps % unroll))
        if self.is_segmented:
            instructions += steps // _SEGMENT_STEPS * self.lanes * _FLUSH_INSTRUCTIONS
        group = issue_cycles(self.target, instructions, steps * runs)
        return self.run.groups * group + self.stall_cycles(unroll)

    def write(self, f: Function) -> None:
        run = self.run
        f.comment(f"Groups of {self.lanes} channels, in fields of {list(run.fields)} bits")
        if run.groups > 1:
            f.add("r2", W, run.groups * self.group_bytes)
            f(f"str r2, {f.slot('weights end')}")
        group = f.place()
        self._start(f)
        behind = self._accumulate(f, self.table_bytes(self.starts))
        self._finish(f, behind)
        if run.groups > 1:
            f(f"bne {group}b")

    def _start(self, f: Function) -> None:
        """Start from the biases, less what crossing or the fields' offsets will add."""
        starts, offsets = self.starts, self.matrix.offsets(self.run)
        f(f"ldr {X}, {f.slot('inputs')}")
        if self.is_crossed or any(offsets):
            f(f"ldr r2, {f.slot('input products' if self.is_crossed else 'input sum')}")
        addresses = ((W, n * starts.itemsize) for n in range(self.lanes))
        f.load(zip(REGISTERS[-self.lanes :], addresses, strict=True), _LOADS[starts.dtype.name])
        if self.is_crossed:
            f(*(f"sub {low}, {low}, r2" for low, _ in self.sums))
            return
        for sums in self.sums:
            for register, offset in zip(sums, offsets, strict=True):
                if offset:
                    f(f"sub {register}, {register}, r2, lsl #{offset.bit_length() - 1}")
            for field, (below, register) in enumerate(itertools.pairwise(sums), 1):
                if self.is_segmented:
                    f(f"str {register}, {f.slot('total ' + register)}", f"mov {register}, {below}")
                else:
                    f(f"add {register}, {below}, {register}, lsl #{self.run.positions[field]}")

    def _accumulate(self, f: Function, first: int) -> int:
        """Take all the steps, whose weights are at W + `first`. Returns where W + those end.

        The loop is entered part-way if its length does not divide the steps.
        """
        steps, unroll, step_bytes = self.matrix.steps, self.unroll, 4 * self.run.words
        if steps == unroll and not self.is_segmented:
            self._steps(f, range(steps), first)
            return first + steps * step_bytes
        skipped, segment = -steps % unroll, _SEGMENT_STEPS // unroll * unroll
        end = f.slot("segment end" if self.is_segmented else "inputs end")
        if self.is_segmented:
            f.add("r2", X, self.input_bytes * ((steps - 1) % segment + 1))
            f(f"str r2, {end}")
        entry = f.label()
        if skipped:
            f.add(W, W, -step_bytes * skipped)
            f.add(X, X, -self.input_bytes * skipped)
            f(f"b {entry}f")
        again = f.place()
        self._steps(f, range(skipped), first)
        f.place(entry)
        self._steps(f, range(skipped, unroll), first, end)
        f(f"bne {again}b")
        if self.is_segmented:
            self._flush(f, segment)
            f(f"bne {again}b")
        return first

    def _steps(self, f: Function, steps: range, first: int, end: str | None = None) -> None:
        """With the `end` of the inputs, also move the pointers on, and compare X with it."""
        block = Block()
        count = self.stride
        for step in steps[::count]:
            inputs = self._inputs(block, step, count)
            at = first + 4 * self.run.words * step
            loads = (f"ldr {{}}, [{W}, #{at + 4 * n}]" for n in range(count * self.run.words))
            weights = [block.value(load) for load in loads]
            for word, sums in enumerate(self.sums):
                own = weights[count * word : count * (word + 1)]
                (_cross if self.is_crossed else self._peel)(block, sums, own, inputs)
        if end:
            block(f"adds {W}, {W}, #{4 * self.run.words * steps.stop}")
            block(f"adds {X}, {X}, #{self.input_bytes * steps.stop}")
            block(f"cmp {X}, {block.value('ldr {}, ' + end)}")
        block.write(f, self.spare[:-1] if self.in_place else self.spare)

    def _inputs(self, block: Block, step: int, count: int) -> list[str]:
        """The int16 inputs of so many steps."""
        if not self.in_place:
            return [block.value(f"ldr {{}}, [{X}, #{4 * (step + n)}]") for n in range(count)]
        word = block.value(f"ldr {{}}, [{X}, #{2 * step}]")
        block(f"sxtb16 {self.spare[-1]}, {word}", f"sxtb16 {word}, {word}, ror #8")
        return [self.spare[-1], word]

    def _peel(
        self, block: Block, sums: Sequence[str], weights: list[str], inputs: list[str]
    ) -> None:
        """Multiply each word whole, and then without one field after another."""
        is_signed = not any(self.matrix.offsets(self.run))
        for w, x in zip(weights, inputs, strict=True):
            for register, position in zip(sums[::-1], self.run.positions[::-1], strict=True):
                block(f"smlad {register}, {w}, {x}, {register}")
                if position:
                    block(f"sxtb16 {w}, {w}" if is_signed else _keep_below(w, position))

    def _flush(self, f: Function, segment: int) -> None:
        """Ends with the flags set by whether inputs are left."""
        f.comment("Add the upper fields' sums to their totals, before they outgrow 32 bits")
        for sums in self.sums:
            for field in range(len(sums) - 1, 0, -1):
                register, total = sums[field], f.slot("total " + sums[field])
                f(f"ldr r2, {total}", f"sub {register}, {register}, {sums[field - 1]}")
                f(f"add r2, r2, {register}, asr #{self.run.positions[field]}", f"str r2, {total}")
                f(f"mov {register}, {sums[0]}")
        f.add("r2", X, self.input_bytes * segment)
        f(f"str r2, {f.slot('segment end')}", f"ldr r2, {f.slot('inputs end')}", f"cmp {X}, r2")

    def _separate(self, f: Function) -> None:
        """Leave each field's own sum in its register, shifted left for rounding."""
        shift = self.matrix.op.shift
        if self.is_segmented:
            f(*(f"ldr {r}, {f.slot('total ' + r)}" for sums in self.sums for r in sums[1:]))
        for sums in self.sums:
            for field, register in reversed(list(enumerate(sums))):
                position = 0 if self.is_segmented else self.run.positions[field]
                if position:
                    f(f"sub {register}, {register}, {sums[field - 1]}")
                if left := shift - position:
                    f(f"{'lsl' if left > 0 else 'asr'} {register}, {register}, #{abs(left)}")

    def _finish(self, f: Function, at: int) -> None:
        """Requantize and store, by the tables at W + `at`. Then compare W with the run's end."""
        op, block, size = self.matrix.op, Block(), self.matrix.op.bits // 8
        f.comment("Requantize and store")
        self._separate(f)
        count = int((self.run.channels[0] != NO_CHANNEL).sum())
        sums, columns = REGISTERS[-self.lanes :][:count], []
        for table in self.tables:
            load = f"{_LOADS[table.dtype.name]} {{}}, [{W}, #"
            columns.append([block.value(f"{load}{at + n * table.itemsize}]") for n in range(count)])
            at += self.table_bytes(table)
        if self.matrix.has_one_multiplier:
            columns.insert(0, [block.value(f"ldr {{}}, {f.slot('multiplier')}")] * count)
        multipliers, *addresses = columns
        f.set(self.spare[-1], tiles.offset_of(op))
        for register, multiplier in zip(sums, multipliers, strict=True):
            block(*f.aside(partial(tiles.round_sum, f, op, register, multiplier, self.spare[-1])))
        output = block.value(f"ldr {{}}, {f.slot('output')}")
        for n, register in enumerate(sums):
            offset = addresses[0][n] if addresses else f"#{n * size}"
            block(f"str{'bh'[size - 1]} {register}, [{output}, {offset}]")
        if not addresses:
            block(f"adds {output}, {output}, #{count * size}", f"str {output}, {f.slot('output')}")
        block(*f.aside(partial(f.add, W, W, at)))
        if self.run.groups > 1:
            block(f"cmp {W}, {block.value('ldr {}, ' + f.slot('weights end'))}")
        block.write(f, self.spare[:-1])


def _cross(block: Block, sums: Sequence[str], weights: list[str], inputs: list[str]) -> None:
    (low, high), (w0, w1), (x0, x1) = sums, weights, inputs
    block(f"smlad {high}, {w0}, {x0}, {high}", f"sxtab16 {w0}, {x1}, {w0}")
    block(f"smlad {high}, {w1}, {x1}, {high}", f"sxtab16 {w1}, {x0}, {w1}")
    block(f"smlad {low}, {w0}, {w1}, {low}")


def _keep_below(register: str, position: int) -> str:
    """Clear both halfwords from that bit up. An immediate can repeat only one byte."""
    low = ((1 << position) - 1) * 0x10001
    if position <= 8:
        return f"and {register}, {register}, #{low:#010x}"
    return f"bic {register}, {register}, #{low ^ 0xFFFFFFFF:#010x}"
