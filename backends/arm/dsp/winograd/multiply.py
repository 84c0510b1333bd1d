"""The routine that takes transformed inputs to outputs, for one group of 4 filters after another.

Its inner loop is a matrix product at one point, of 2 tiles by 4 filters: a step is eight SMLAD,
four loads of weights, and two of inputs, or one where the tiles' windows overlap.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.registers import Block
from capsc.backends.arm.dsp.tiles import GROUP, W, X
from capsc.backends.arm.dsp.winograd import transforms
from capsc.backends.arm.dsp.winograd.tiling import STEP_BYTES, WORD, Tiling
from capsc.backends.arm.thumb import REGISTERS, Function
from capsc.backends.common.routine import Routine

_SPARE, _SUMS = REGISTERS[2:6], REGISTERS[6:]
_ALL_SUMS = f"{{{', '.join(_SUMS)}}}"


class Schedule(NamedTuple):
    """How the loops are written for a core."""

    lines: int
    """In a round of the product's loop. It divides those of a pass."""
    filters: int
    """In a round of the weight transform: 2 or 4."""


@dataclass(frozen=True)
class Multiply:
    tiling: Tiling
    schedule: Schedule

    def routine(self) -> Routine:
        tiling = self.tiling
        f = Function(
            "winograd_multiply_fn",
            f"Computes {tiling.chunk} tiles of {tiling.describe()}, with int{tiling.op.bits}"
            f" results. For each group of {GROUP} filters, it transforms the weights of"
            f" {2 * tiling.pass_lines} lanes at a time and multiplies them in at each of the"
            f" {tiling.points} points. Then it transforms the sums and rounds them.",
            (
                "the packed weights, biases and multipliers",
                "the scratch, with the transformed input",
                f"the addresses of the first tile's {tiling.outputs} outputs",
            ),
            {
                W: "the weights, in flash and then transformed; then a tile's sums",
                X: "the transformed weights' place; then a tile's inputs; then its outputs' offset",
                "r2-r5": "inputs and weights, or addresses between the loops",
                "r6-r12 lr": "4 sums for each of two tiles. A transform takes these and r2-r5 for"
                " its values, and lr for its end or downwards from it for its constants",
            },
        )
        self._start(f)
        group = f.place()
        if not tiling.is_one_pass:
            self._clear_sums(f)
        self._passes(f)
        self._finish_group(f, group)
        return f.routine()

    def _start(self, f: Function) -> None:
        tiling = self.tiling
        f(f"str r0, {f.slot('weights')}", f"str r1, {f.slot('scratch')}")
        outputs = REGISTERS[3 : 3 + tiling.outputs]
        f(f"ldm r2, {{{', '.join(outputs)}}}")
        f(*(f"str {at}, {f.slot(f'output {number}')}" for number, at in enumerate(outputs)))
        constants = {"channel": 0, "offset": tiles.offset_of(tiling.op)}
        if tiling.algorithm.odd_inverse != 1:
            constants["inverse"] = tiling.algorithm.odd_inverse
        for name, value in constants.items():
            f.set("r2", value)
            f(f"str r2, {f.slot(name)}")

    def _clear_sums(self, f: Function) -> None:
        f.comment("Clear the sums")
        f(f"ldr r2, {f.slot('scratch')}", *(f"mov {register}, #0" for register in _SUMS))
        f.add("r2", "r2", self.tiling.sums_offset)
        f.add("r3", "r2", self.tiling.points * self.tiling.point_sum_bytes)
        again = f.place()
        f(f"stm r2!, {_ALL_SUMS}", "cmp r2, r3", f"bne {again}b")

    def _passes(self, f: Function) -> None:
        """The slot "pass" is the offset of a pass's first line in the inputs."""
        tiling, pass_bytes = self.tiling, self.tiling.pass_lines * self.tiling.line_bytes
        f("movs r4, #0")
        again, short, transformed = f.place(), f.label(), f.label()
        f.comment("Transform the weights of a pass")
        f(
            f"ldr r0, {f.slot('weights')}",
            f"ldr r1, {f.slot('scratch')}",
            f"str r4, {f.slot('pass')}",
        )
        f.add("r1", "r1", tiling.weights_offset)
        f.add("lr", "r1", tiling.point_weight_bytes)
        if len(tiling.passes) > 1:
            f.set("r2", tiling.long_lines * tiling.line_bytes)
            f("cmp r4, r2", f"bhs {short}f")
        for left_out, (taps, _) in enumerate(tiling.passes):
            if left_out:
                f(f"b {transformed}f")
                f.place(short)
            transforms.transform_weights(f, tiling, taps, self.schedule.filters)
            f.set("r5", (tiling.points - left_out) * tiling.point_sum_bytes)
        f.place(transformed)
        f(f"str r0, {f.slot('weights')}")
        self._points(f)
        if not tiling.is_one_pass:
            f(f"ldr r4, {f.slot('pass')}")
            f.add("r4", "r4", pass_bytes)
            f.set("r2", tiling.point_input_bytes)
            f("cmp r4, r2", f"bne {again}b")

    def _points(self, f: Function) -> None:
        """Multiply a pass at each point. r5 has the bytes of those points' sums."""
        tiling = self.tiling
        is_looped = self.schedule.lines < tiling.pass_lines
        f.comment("Multiply at each point")
        f(f"ldr r2, {f.slot('scratch')}", f"ldr {X}, {f.slot('pass')}", f"add {X}, {X}, r2")
        f.add(W, "r2", tiling.weights_offset)
        f.add("r2", "r2", tiling.sums_offset)
        f("add r5, r5, r2", f"str r5, {f.slot('sums end')}")
        point = f.place()
        f.add("r3", "r2", tiling.point_sum_bytes)
        f(f"str r3, {f.slot('point end')}")
        if is_looped:
            f.add("r3", W, tiling.point_weight_bytes)
            f(f"str r3, {f.slot('weights end')}")
        pair = f.place()
        self._pair(f, is_looped)
        f("cmp r2, r3", f"bne {pair}b", f"ldr r3, {f.slot('sums end')}")
        f.add(W, W, tiling.point_weight_bytes)
        f.add(X, X, tiling.point_input_bytes - tiling.pairs * 2 * WORD * tiling.tile_columns)
        f("cmp r2, r3", f"bne {point}b")

    def _pair(self, f: Function, is_looped: bool) -> None:
        """Two tiles, whose sums are at r2. It moves X and r2 on, and loads r3 with r2's end."""
        tiling, lines = self.tiling, self.schedule.lines
        f(f"str r2, {f.slot('sums')}")
        if not tiling.is_one_pass:
            f(f"ldm r2, {_ALL_SUMS}")
        elif is_looped:
            f(*(f"mov {register}, #0" for register in _SUMS))
        again = f.place()
        self._steps(f, from_zero=tiling.is_one_pass and not is_looped)
        if is_looped:
            f(f"ldr r2, {f.slot('weights end')}")
            f.add(W, W, lines * tiling.split.taps_across * STEP_BYTES)
            f.add(X, X, lines * tiling.line_bytes)
            f(f"cmp {W}, r2", f"bne {again}b")
        f(f"ldr r2, {f.slot('sums')}", f"ldr r3, {f.slot('point end')}")
        f.add(W, W, -tiling.point_weight_bytes * is_looped)
        advanced = tiling.pass_lines * tiling.line_bytes * is_looped
        f.add(X, X, 2 * WORD * tiling.tile_columns - advanced)
        f(f"stm r2!, {_ALL_SUMS}")

    def _steps(self, f: Function, from_zero: bool) -> None:
        tiling, block = self.tiling, Block()
        places = [
            line * tiling.line_bytes + WORD * tiling.tap_columns[tap]
            for line in range(self.schedule.lines)
            for tap in tiling.tap_order
        ]
        held: dict[int, str] = {}
        for step, place in enumerate(places):
            both = place, place + WORD * tiling.tile_columns
            held = {at: held.get(at) or block.value(f"ldr {{}}, [{X}, #{at}]") for at in both}
            for number in range(GROUP):
                w = block.value(f"ldr {{}}, [{W}, #{step * STEP_BYTES + WORD * number}]")
                for total, x in zip(_SUMS[number::GROUP], held.values(), strict=True):
                    is_first = from_zero and step == 0
                    block(
                        f"smuad {total}, {w}, {x}"
                        if is_first
                        else f"smlad {total}, {w}, {x}, {total}"
                    )
        fits = block.write(f, _SPARE)
        assert fits, "a step holds two inputs and two weights"

    def _finish_group(self, f: Function, group: int) -> None:
        """The slot "channel" is the offset of the group's first output in a pixel."""
        tiling, size = self.tiling, self.tiling.op.bits // 8
        last_tile, last_group = tiling.chunk - 1, (tiling.split.filters - GROUP) * size
        f.comment("Transform the sums of each filter, requantize and store")
        f("movs r4, #0")
        again = f.place()
        f(
            f"ldr r5, {f.slot('weights')}",
            f"ldr r0, {f.slot('scratch')}",
            f"ldr r1, {f.slot('channel')}",
        )
        f("ldm r5!, {r2, r3}", f"str r5, {f.slot('weights')}", f"str r4, {f.slot('filter')}")
        f(f"str r2, {f.slot('bias')}", f"str r3, {f.slot('multiplier')}")
        f("add r0, r0, r4, lsl #2", f"add r1, r1, r4, lsl #{size // 2}")
        f.add("r0", "r0", tiling.sums_offset + last_tile * STEP_BYTES)
        f.add("r1", "r1", last_tile * tiling.tile_pixels * tiling.output_pixel_bytes)
        transforms.finish_sums(f, tiling)
        f(f"ldr r4, {f.slot('filter')}", "adds r4, r4, #1", f"cmp r4, #{GROUP}", f"bne {again}b")
        if math.ceil(tiling.split.filters / GROUP) > 1:
            f.comment("The next group of filters. The last may overlap the one before")
            f(f"ldr r2, {f.slot('channel')}")
            f.set("r3", last_group)
            f(f"add r4, r2, #{GROUP * size}", "cmp r4, r3", "it gt", "movgt r4, r3")
            f(f"str r4, {f.slot('channel')}", "cmp r2, r3", f"bne {group}b")
