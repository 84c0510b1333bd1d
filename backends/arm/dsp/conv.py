"""Convolution and dense layers with SMLAD, at about one cycle for each MAC.

A step takes two values of two pixels through four channels: four loads, two SXTB16 and eight
SMLAD. The trick is that a weight halfword holds two channels, as 256·w1 + w0. One SMLAD takes the
word as it is and another its SXTB16, which is w0; their difference is 256 times the sum of w1.
That sum must fit 24 bits. Where the real weights do not prove it, it is moved to the stack after
each segment that is too short to overflow. Only a w1 of −128 does not fit the halfword: such a
layer's bytes are stored plainly, and a step takes two more SXTB16.

With 4-bit weights, a step's two words each have 0x07070707 added, which leaves every byte under 16,
and then share one word. The carry between halfwords takes the place of a sixteenth level, so a
layer that has a −8 is stored as bytes.

A group's words are 4 biases, 2 or 1 for each step, and 4 multipliers.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.pack import channel_order, pack_cycles, pack_input
from capsc.backends.arm.dsp.tiles import GROUP, W, X
from capsc.backends.arm.thumb import Address, Function
from capsc.backends.common.im2col import Im2col
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_SUMS = (("r6", "r7", "r8", "r9"), ("r10", "r11", "r12", "lr"))
"""For each pixel, the register of each channel."""
_SPARE = ("r2", "r3", "r4", "r5")
LOW_NIBBLES = "#0x0f0f0f0f"
_NIBBLE_BIAS = 0x07070707
_SEGMENT_STEPS = 255
"""So many steps of int8 weights and int8 inputs sum to less than 2^23: 255·2·128·128."""

_STEP_CYCLES = {2: 15.5, 1: 9.7}
"""A step, by the tile's pixels. Two: 5 for four loads, 2 SXTB16 and 8 SMLAD. One: 3.5 for three
loads, 2 SXTB16 and 4 SMLAD. The rest is a share of the loop."""
_UNPACKING_STEP_CYCLES = {2: 18.5, 1: 12.5}
"""The mean of a step on unpaired bytes (2 more SXTB16, and for two pixels another run of loads)
and one on 4-bit weights (5 more to unpack, one load fewer)."""
_WIDENING_CYCLES = 0.35
"""More for a step that reads in place: an SXTB16, less half a load and its share of a run."""
_TILE_CYCLES = {2: 56, 1: 36}
"""About 5 to requantize and store each result, and 16 for biases, multipliers and pointers."""


def conv(layer: Layer, op: QConv, dual_issue: bool) -> Variants:
    im2col = Im2col(layer, op, widens=True, column_multiple=2)
    product = _Product(im2col, dual_issue)

    def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
        multiply = product.routine(set(im2col.counts(chunk)))
        return (
            pack_input(im2col).define(ctx, "pack"),
            multiply.define(ctx, "multiply"),
            product.pack_weights(),
        )

    buffered = im2col.kernel(pack_cycles(im2col.inputs), product.cycles, routines)
    if not op.is_pointwise or im2col.output_width > 1 or im2col.inputs % 4:
        return buffered
    direct = _Product(im2col, dual_issue, in_place=True)
    return buffered + im2col.in_place(
        direct.cycles(1),
        lambda: (direct.routine({1}), direct.pack_weights()[0]),
    )


def pair_up(low: Array, high: Array) -> Array:
    """Two int8 weights in one halfword, as 256·high + low."""
    return (256 * high.astype(np.int32) + low).astype(np.int16)


@dataclass(frozen=True)
class _Product:
    im2col: Im2col
    dual_issue: bool
    in_place: bool = False
    """Whether the one pixel is widened as it is read: a little slower, with no buffer."""

    @property
    def input_bytes(self) -> int:
        """Bytes of input that one step reads from a pixel: two int8 or two int16 values."""
        return 2 if self.in_place else 4

    @property
    def steps(self) -> int:
        """Steps in a window, of two elements each."""
        return self.im2col.depth // 2

    @property
    def group_bytes(self) -> int:
        """Bytes of 4 biases, the weights of 4 channels, and 4 multipliers."""
        return 32 + self.step_bytes * self.steps

    @cached_property
    def is_4bit(self) -> bool:
        return self.im2col.op.weight_bits == 4 and bool(self.im2col.op.weights.min() > -8)

    @property
    def step_bytes(self) -> int:
        """Bytes of weights that one step reads."""
        return 4 if self.is_4bit else 8

    @cached_property
    def channels(self) -> Array:
        """[conv group, group of four, 4]: the output channel in each lane."""
        starts = np.array(tiles.group_starts(self.im2col.outputs))
        lanes = np.minimum(starts[:, None] + np.arange(GROUP), self.im2col.outputs - 1)
        return np.asarray(
            lanes + self.im2col.outputs * np.arange(self.im2col.groups)[:, None, None]
        )

    @cached_property
    def is_paired(self) -> bool:
        """Whether every 256·w1 + w0 fits a halfword."""
        weights = self.im2col.op.weights[self.channels]
        return not ((weights[:, :, 1::2] == -128) & (weights[:, :, 0::2] < 0)).any()

    @cached_property
    def is_segmented(self) -> bool:
        """Whether an odd channel's sum may outgrow 24 bits."""
        least, greatest = (each[self.channels[..., 1::2]] for each in self.im2col.op.sum_limits())
        return self.is_paired and bool(least.min() < -(1 << 23) or greatest.max() >= 1 << 23)

    @property
    def ends_paired(self) -> bool:
        """Whether the odd channels' registers hold 256 times their whole sum, with its bias."""
        return self.is_paired and not self.is_segmented

    def cycles(self, count: int) -> float:
        """The estimated cycles for `count` output pixels."""
        step = _STEP_CYCLES if self.is_paired and not self.is_4bit else _UNPACKING_STEP_CYCLES
        pair = step[2] * self.steps + _TILE_CYCLES[2]
        single = (step[1] + _WIDENING_CYCLES * self.in_place) * self.steps + _TILE_CYCLES[1]
        group = count // 2 * pair + count % 2 * single + tiles.GROUP_CYCLES
        return math.ceil(self.im2col.outputs / GROUP) * group

    def pack_weights(self) -> list[Array]:
        op = self.im2col.op
        filters = self.im2col.filters(channel_order(self.im2col.inputs))[self.channels]
        low, high = filters[:, :, 0::2], filters[:, :, 1::2]
        bias = op.bias[self.channels].astype(np.int64)
        if self.ends_paired:
            bias[..., 1::2] = 256 * bias[..., 1::2] + bias[..., 0::2]
        halfwords = pair_up(low if self.is_paired else low.view(np.uint8), high)
        by_step = halfwords.reshape(*halfwords.shape[:3], self.steps, 2).swapaxes(2, 3)
        if self.is_4bit:
            both = (words(by_step) + np.uint32(_NIBBLE_BIAS)).reshape(-1, 2)
            by_step = both[:, 0] | both[:, 1] << 4
        parts = (bias.astype(np.int32), by_step, op.multiplier[self.channels])
        groups = [words(part).reshape(*self.channels.shape[:2], -1) for part in parts]
        return list(np.concatenate(groups, 2).reshape(self.im2col.groups, -1))

    def routine(self, counts: set[int]) -> Routine:
        """The routine that multiplies, for those counts of pixels."""
        odd = "; until rounding, an odd channel's is 256 times its sum plus its neighbour's"
        registers = {
            "r2-r5": "inputs and weights; then multipliers, the output address and its offset",
            " ".join(_SUMS[0]): "the first pixel's 4 sums" + odd * self.is_paired,
            " ".join(_SUMS[1]): "the second pixel's 4 sums; in a tile of one pixel, more operands"
            " and (lr) the end of the weights",
        }
        return tiles.walk(
            self.im2col, counts, self.group_bytes, self.tile, registers, self.in_place
        )

    def tile(self, f: Function, pixels: int) -> None:
        f.comment("Start from the biases, and accumulate")
        f(f"ldm {W}!, {{{', '.join(_SUMS[0])}}}")
        if self.steps <= self._longest_unroll(pixels) and not self.is_segmented:
            self._steps(f, pixels, range(self.steps), from_bias=True)
            self._finish(f, pixels, 0)
            return
        if pixels == 2:
            f(*(f"mov {second}, {first}" for first, second in zip(*_SUMS, strict=True)))
        self._loop(f, pixels)
        self._finish(f, pixels, self.steps)

    def _loop(self, f: Function, pixels: int) -> None:
        """The unrolled loop over steps, entered part-way if its length does not divide them."""
        most = self._longest_unroll(pixels)
        exact = [n for n in range(most, most * 2 // 3, -1) if self.steps % n == 0]
        unroll = exact[0] if exact else math.ceil(self.steps / math.ceil(self.steps / most))
        unroll += unroll % 2 * self.in_place  # a word of input is two steps
        skipped = -self.steps % unroll
        segment = _SEGMENT_STEPS // unroll * unroll if self.is_segmented else self.steps
        later_segments = (self.steps - 1) // segment
        pairs = [pair for sums in _SUMS[:pixels] for pair in (sums[:2], sums[2:])]
        # With two pixels there is no register to spare for the end of the segment.
        end = "r2" if pixels == 2 else "lr"
        keep_end = [f"str r2, {f.slot('weights end')}"] if pixels == 2 else []

        if self.is_segmented:
            for low, high in pairs:
                f(f"str {high}, {f.slot('total ' + high)}", f"mov {high}, {low}")
            f.set("r2", later_segments + 1)
            f(f"str r2, {f.slot('segments')}")
        f.add(end, W, self.step_bytes * (self.steps - later_segments * segment))
        f(*keep_end)
        entry = f.label()
        if skipped:
            f.add(W, W, -self.step_bytes * skipped)
            f.add(X, X, -self.input_bytes * skipped)
            f(f"b {entry}f")
        again = f.place()
        self._steps(f, pixels, range(skipped))
        f.place(entry)
        self._steps(f, pixels, range(skipped, unroll))
        f.add(W, W, self.step_bytes * unroll)
        f.add(X, X, self.input_bytes * unroll)
        if pixels == 2:
            f(f"ldr r2, {f.slot('weights end')}")
        f(f"cmp {W}, {end}", f"bne {again}b")
        if self.is_segmented:
            f.comment("Add the odd channels' sums to their totals, before they outgrow 24 bits")
            for low, high in pairs:
                f(f"ldr r3, {f.slot('total ' + high)}", f"sub {high}, {high}, {low}")
                f(
                    f"add r3, r3, {high}, asr #8",
                    f"str r3, {f.slot('total ' + high)}",
                    f"mov {high}, {low}",
                )
            f.add(end, W, self.step_bytes * segment)
            f(*keep_end)
            f.count_down("segments", "r3", again)
            f(*(f"ldr {high}, {f.slot('total ' + high)}" for _, high in pairs))

    def _steps(self, f: Function, pixels: int, steps: range, from_bias: bool = False) -> None:
        if pixels == 2:
            self._pair_steps(f, steps, from_bias)
        elif self.in_place:
            self._widening_steps(f, steps)
        else:
            self._single_steps(f, steps)

    def _longest_unroll(self, pixels: int) -> int:
        """As many steps as keep a tile, with its rounding, under 1 KiB."""
        if self.is_4bit:
            return 10 if pixels == 2 else 8
        if pixels == 1:
            return 16 if self.im2col.output_width == 1 else 8
        plain = self.is_paired and self.im2col.op.shift == 0 and self.im2col.window_step < 4000
        return 16 if plain and tiles.offset_of(self.im2col.op) == self.im2col.op.zero_point else 12

    def _pair_steps(self, f: Function, steps: range, from_bias: bool) -> None:
        x, w = _SPARE[:2], _SPARE[2:]

        def operands(step: int) -> dict[str, Address]:
            pixels = {x[p]: (X, 4 * step + p * self.im2col.window_step) for p in (0, 1)}
            return {w[0]: (W, 8 * step), **pixels, w[1]: (W, 8 * step + 4)}

        def multiply(
            weights: str, channel: int, step: int, pixels: tuple[int, ...] = (1, 0)
        ) -> None:
            for p in pixels:  # pixel 1 first, as it starts from the bias that pixel 0 holds
                start = _SUMS[0 if from_bias and step == 0 else p][channel]
                f(f"smlad {_SUMS[p][channel]}, {weights}, {x[p]}, {start}")

        for step in steps:
            now = operands(step)
            if not self.is_paired:
                f.load(list(now.items())[:3])
                for half in (0, 1):
                    f.load([(w[0], now[w[1]])] * half)
                    f(f"sxtb16 {w[1]}, {w[0]}", f"sxtb16 {w[0]}, {w[0]}, ror #8")
                    multiply(w[1], 2 * half, step)
                    multiply(w[0], 2 * half + 1, step)
                continue
            overlaps = self.dual_issue and not self.is_4bit
            if self.is_4bit:
                f.load([(w[0], (W, 4 * step)), *((register, now[register]) for register in x)])
                _unpack(f, *w)
            elif not overlaps or step == steps[0]:
                f.load(now.items())
            # A dual-issue core does the next step's loads beside this step's last products.
            early = operands(step + 1) if overlaps and step != steps[-1] else {}
            for half in (0, 1):
                multiply(w[half], 2 * half + 1, step)
                f(f"sxtb16 {w[half]}, {w[half]}")
            for half, pixels, freed in (
                (0, (1, 0), [w[0]]),
                (1, (1,), [x[1]]),
                (1, (0,), [x[0], w[1]]),
            ):
                multiply(w[half], 2 * half, step, pixels)
                f.load((register, early[register]) for register in freed if early)

    def _single_steps(self, f: Function, steps: range) -> None:
        addresses = [each for step in steps for each in ((X, 4 * step), *self._words(step, 1))]
        values = f.stream(addresses, (*_SPARE, "r10", "r11"))
        for _ in steps:
            self._single_step(f, next(values), values)

    def _widening_steps(self, f: Function, steps: range) -> None:
        for step in steps[::2]:
            values = f.stream([(X, 2 * step), *self._words(step, 2)], (*_SPARE, "r10"))
            x = next(values)
            for rotation in ("", ", ror #8"):
                f(f"sxtb16 r11, {x}{rotation}")
                self._single_step(f, "r11", values)

    def _words(self, step: int, count: int) -> list[Address]:
        """The weights of `count` steps."""
        return [(W, self.step_bytes * step + at) for at in range(0, count * self.step_bytes, 4)]

    def _single_step(self, f: Function, x: str, weights: Iterator[str]) -> None:
        first = next(weights)
        second = "r12" if self.is_4bit else next(weights)
        if self.is_4bit:
            _unpack(f, first, second)
        for w, (low, high) in ((first, _SUMS[0][:2]), (second, _SUMS[0][2:])):
            if self.is_paired:
                f(f"smlad {high}, {w}, {x}, {high}")
            else:
                f(f"sxtb16 r12, {w}, ror #8", f"smlad {high}, r12, {x}, {high}")
            f(f"sxtb16 {w}, {w}", f"smlad {low}, {w}, {x}, {low}")

    def _finish(self, f: Function, pixels: int, advanced: int) -> None:
        """Round and store. The loop has moved W and X on by `advanced` steps."""
        op, sums = self.im2col.op, _SUMS[:pixels]
        f.comment("Requantize and store")
        for registers in sums:
            for low, high in (registers[:2], registers[2:]):
                if self.ends_paired:
                    f(f"sub {high}, {high}, {low}", _shift(high, op.shift - 8))
                elif op.shift:
                    f(_shift(high, op.shift))
                if op.shift:
                    f(_shift(low, op.shift))
        multipliers = [
            (W, self.step_bytes * (self.steps - advanced) + 4 * channel) for channel in range(GROUP)
        ]
        f.set("r5", tiles.offset_of(op))
        for channel, multiplier in enumerate(f.stream(multipliers, _SPARE[:3])):
            if channel == GROUP - 1:
                f(f"ldr r3, {f.slot('output')}", *[f"ldr r4, {f.slot('pairs end')}"] * (pixels - 1))
            for registers in sums:
                tiles.round_sum(f, op, registers[channel], multiplier, "r5")
        results = [dict(enumerate(registers[: self.im2col.outputs])) for registers in sums]
        moved = tiles.store(f, self.im2col, "r3", results)
        f.add(W, W, -16 - self.step_bytes * advanced)
        if pixels == 2:
            f.add("r3", "r3", 2 * self.im2col.output_step - moved)
            f.add(X, X, 2 * self.im2col.window_step - 4 * advanced)
            f(f"str r3, {f.slot('output')}", f"cmp {X}, r4")


def _unpack(f: Function, first: str, second: str) -> None:
    """From a word of nibbles in `first` to the two words of a step."""
    f(f"lsr {second}, {first}, #4")
    for register in (first, second):
        f(f"and {register}, {register}, {LOW_NIBBLES}")
        f(f"sub {register}, {register}, #{_NIBBLE_BIAS:#010x}")


def _shift(register: str, left: int) -> str:
    return f"{'lsl' if left >= 0 else 'asr'} {register}, {register}, #{abs(left)}"
