"""The routine that takes transformed inputs to outputs, for one group of filters after another.

Its inner loop is a matrix product at one point, for a batch of tiles and filters. A step has an
SMLAD for each sum, and a load for each filter and for each input that the last step did not have.
"""

from dataclasses import dataclass
from typing import NamedTuple

from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.registers import Block
from capsc.backends.arm.dsp.tiles import W, X
from capsc.backends.arm.dsp.winograd import transforms
from capsc.backends.arm.dsp.winograd.tiling import WORD, Tiling
from capsc.backends.arm.thumb import REGISTERS, Function
from capsc.backends.common.routine import Routine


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

    @property
    def _sums(self) -> tuple[str, ...]:
        """The register of each [tile][filter]."""
        return REGISTERS[-self.tiling.batch.filters * self.tiling.batch.tiles :]

    @property
    def _sum_list(self) -> str:
        return f"{{{', '.join(self._sums)}}}"

    @property
    def _operands(self) -> tuple[str, ...]:
        """An input for each tile, and two weights."""
        return REGISTERS[2 : 4 + self.tiling.batch.tiles]

    @property
    def _weights_end(self) -> str | None:
        """A register for it, if the batch leaves one."""
        spare = REGISTERS[2 + len(self._operands) : -len(self._sums)]
        return spare[0] if spare else None

    @property
    def _batch_bytes(self) -> int:
        """From one batch's inputs to the next one's."""
        return WORD * self.tiling.tile_columns * self.tiling.batch.tiles

    def routine(self) -> Routine:
        tiling, (filters, count) = self.tiling, self.tiling.batch
        f = Function(
            "winograd_multiply_fn",
            f"Computes {tiling.chunk} tiles of {tiling.describe()}, with int{tiling.op.bits}"
            f" results. For each group of {filters} filters, it transforms the weights of"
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
                " ".join(self._operands): "inputs and weights, or addresses between the loops",
                **(
                    {self._weights_end: "the end of a point's weights"} if self._weights_end else {}
                ),
                " ".join(self._sums): f"{filters} sums for each of {count} tiles. A transform takes"
                " all from r2 up for its values, and from lr down for its end or its constants",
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
        f(f"ldr r2, {f.slot('scratch')}", *(f"mov {register}, #0" for register in self._sums))
        f.add("r2", "r2", self.tiling.sums_offset)
        f.add("r3", "r2", self.tiling.points * self.tiling.point_sum_bytes)
        again = f.place()
        f(f"stm r2!, {self._sum_list}", "cmp r2, r3", f"bne {again}b")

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
            f.add(self._weights_end or "r3", W, tiling.point_weight_bytes)
            f(*[f"str r3, {f.slot('weights end')}"] if not self._weights_end else [])
        batch = f.place()
        self._batch(f, is_looped)
        f("cmp r2, r3", f"bne {batch}b", f"ldr r3, {f.slot('sums end')}")
        f.add(W, W, tiling.point_weight_bytes)
        f.add(X, X, tiling.point_input_bytes - tiling.batches * self._batch_bytes)
        f("cmp r2, r3", f"bne {point}b")

    def _batch(self, f: Function, is_looped: bool) -> None:
        """The tiles whose sums are at r2. It moves X and r2 on, and loads r3 with r2's end."""
        tiling, lines = self.tiling, self.schedule.lines
        f(f"str r2, {f.slot('sums')}")
        if not tiling.is_one_pass:
            f(f"ldm r2, {self._sum_list}")
        elif is_looped:
            f(*(f"mov {register}, #0" for register in self._sums))
        again = f.place()
        self._steps(f, from_zero=tiling.is_one_pass and not is_looped)
        if is_looped:
            f(*[f"ldr r2, {f.slot('weights end')}"] if not self._weights_end else [])
            f.add(W, W, lines * tiling.split.taps_across * tiling.step_bytes)
            f.add(X, X, lines * tiling.line_bytes)
            f(f"cmp {W}, {self._weights_end or 'r2'}", f"bne {again}b")
        f(f"ldr r2, {f.slot('sums')}", f"ldr r3, {f.slot('point end')}")
        f.add(W, W, -tiling.point_weight_bytes * is_looped)
        advanced = tiling.pass_lines * tiling.line_bytes * is_looped
        f.add(X, X, self._batch_bytes - advanced)
        f(f"stm r2!, {self._sum_list}")

    def _steps(self, f: Function, from_zero: bool) -> None:
        tiling, block, (filters, count) = self.tiling, Block(), self.tiling.batch
        places = [
            line * tiling.line_bytes + WORD * tiling.tap_columns[tap]
            for line in range(self.schedule.lines)
            for tap in tiling.tap_order
        ]
        held: dict[int, str] = {}
        for step, place in enumerate(places):
            inputs = (place + WORD * tiling.tile_columns * tile for tile in range(count))
            held = {at: held.get(at) or block.value(f"ldr {{}}, [{X}, #{at}]") for at in inputs}
            for number in range(filters):
                w = block.value(f"ldr {{}}, [{W}, #{step * tiling.step_bytes + WORD * number}]")
                for total, x in zip(self._sums[number::filters], held.values(), strict=True):
                    adding, starting = (
                        f"smlad {total}, {w}, {x}, {total}",
                        f"smuad {total}, {w}, {x}",
                    )
                    block(starting if from_zero and step == 0 else adding)
        fits = block.write(f, self._operands)
        assert fits, "a step holds its inputs and two weights"

    def _finish_group(self, f: Function, group: int) -> None:
        """The slot "channel" is the offset of the group's first output in a pixel."""
        tiling, size = self.tiling, self.tiling.op.bits // 8
        filters = tiling.batch.filters
        last_tile, last_group = tiling.chunk - 1, (tiling.split.filters - filters) * size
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
        f.add("r0", "r0", tiling.sums_offset + last_tile * tiling.step_bytes)
        f.add("r1", "r1", last_tile * tiling.tile_pixels * tiling.output_pixel_bytes)
        transforms.finish_sums(f, tiling)
        f(f"ldr r4, {f.slot('filter')}", "adds r4, r4, #1", f"cmp r4, #{filters}", f"bne {again}b")
        if tiling.filter_groups > 1:
            f.comment("The next group of filters. The last may overlap the one before")
            f(f"ldr r2, {f.slot('channel')}")
            f.set("r3", last_group)
            f(f"add r4, r2, #{filters * size}", "cmp r4, r3", "it gt", "movgt r4, r3")
            f(f"str r4, {f.slot('channel')}", "cmp r2, r3", f"bne {group}b")
