"""Depthwise convolution with SMLABB and SMLATT.

A word of the im2col buffer holds two channels, and so does a word of the weights, which are stored
as int16. Neighbouring pixels share the words that their windows share. A tile is two halves of two
channels; the words of each are 2 biases, 1 for each tap row by row, and 2 multipliers.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.pack import channel_order, pack_cycles, pack_input
from capsc.backends.arm.dsp.tiles import GROUP, W, X
from capsc.backends.arm.schedule import issue_cycles, scheduled
from capsc.backends.arm.thumb import REGISTERS, Address, Function
from capsc.backends.common.flash import flash_of
from capsc.backends.common.im2col import Im2col
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer
from capsc.ir.targets import Target

_SUMS = (("r9", "r10"), ("r11", "r12"))
"""For each pixel, the register of each channel."""
_SPARE = (*REGISTERS[2:9], "lr")
_REGISTER_MAP = {
    "r2-r8": "inputs and weights; then multipliers, the output address and its offset",
    " ".join(_SUMS[0]): "the first pixel's sums of two channels",
    " ".join(_SUMS[1]): "the second pixel's",
    "lr": "another operand, or window rows left",
}
_MOST_UNROLLED_TAPS = 12
_WIDEST_WINDOW = 31

_TAP_CYCLES = {2: 14, 1: 9}
"""A tap, by the tile's pixels. Each half has 4 multiplies and 3 loads, or 2 and 2.5."""
_TILE_CYCLES = {2: 50, 1: 34}
"""About 4 to requantize and store each result, and 9 a half for biases, multipliers, pointers."""
_GROUP_CYCLES = tiles.GROUP_CYCLES + 6
"""A depthwise group also moves the input, and the end of its pairs."""
_LOAD_RUN_SHARE = 0.07
"""Of those Cortex-M4 cycles, the share that starts runs of loads: 1 in a tap's 14."""


def depthwise(layer: Layer, op: QConv, target: Target) -> Variants:
    channels = len(op.weights)
    if not op.is_depthwise or channels % 2 or channels < GROUP or op.window[1] > _WIDEST_WINDOW:
        return []
    im2col = Im2col(layer, op, widens=True, depthwise=True)
    product = _Product(im2col)

    def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
        counts = set(im2col.counts(chunk))
        multiply = tiles.walk(im2col, counts, 2 * product.half_bytes, product.tile, _REGISTER_MAP)
        return (
            pack_input(im2col).define(ctx, "pack"),
            scheduled(multiply, target).define(ctx, "multiply"),
            [product.pack_weights()],
        )

    weight_bytes = 2 * product.half_bytes * math.ceil(channels / GROUP)
    tile_reads = layer.steps * math.ceil(im2col.output_width / 2)
    stalls = round(flash_of(target).read_stalls(weight_bytes, tile_reads))

    def on_target(variant: Variant) -> Variant:
        runs = _LOAD_RUN_SHARE * variant.cycles
        cycles = round(issue_cycles(target, variant.cycles - runs, runs))
        return replace(variant, cycles=cycles + stalls, stall_cycles=stalls)

    variants = im2col.kernel(pack_cycles(channels, im2col.input_bytes), product.cycles, routines)
    return [on_target(variant) for variant in variants]


@dataclass(frozen=True)
class _Product:
    im2col: Im2col

    @property
    def taps(self) -> int:
        return math.prod(self.im2col.op.window)

    @property
    def half_bytes(self) -> int:
        """Bytes of 2 biases, the weights of 2 channels, and 2 multipliers."""
        return 16 + 4 * self.taps

    @property
    def lanes(self) -> Array:
        """[half, 2]: which channels of a group each half holds."""
        return channel_order(self.im2col.inputs, self.im2col.input_bytes)[:GROUP].reshape(2, 2)

    def cycles(self, count: int) -> float:
        """The estimated cycles for `count` output pixels."""
        pair, single = (_TAP_CYCLES[n] * self.taps + _TILE_CYCLES[n] for n in (2, 1))
        tile_cycles = count // 2 * pair + count % 2 * single
        return math.ceil(self.im2col.outputs / GROUP) * (tile_cycles + _GROUP_CYCLES)

    def pack_weights(self) -> Array:
        op = self.im2col.op
        halves = np.add.outer(tiles.group_starts(self.im2col.outputs), self.lanes).reshape(-1, 2)
        taps = op.weights.reshape(len(op.weights), -1).astype(np.int16)
        return np.concatenate([words(op.bias[c], taps[c].T, op.multiplier[c]) for c in halves])

    def tile(self, f: Function, pixels: int) -> None:
        op, sums = self.im2col.op, _SUMS[:pixels]
        for half, lanes in enumerate(self.lanes.tolist()):
            base = half * self.half_bytes
            f.comment("Two channels: start from the biases, and accumulate")
            f.load(zip(sums[0], [(W, base), (W, base + 4)], strict=True))
            if self.taps <= _MOST_UNROLLED_TAPS or op.window[0] == 1:
                for row in range(op.window[0]):
                    self._row(f, pixels, half, row, _SPARE, from_bias=row == 0)
            else:
                self._loop_over_rows(f, pixels, half)
            f.comment("Requantize and store")
            f.load([("r2", (W, base + 8 + 4 * self.taps)), ("r3", (W, base + 12 + 4 * self.taps))])
            f(f"ldr r4, {f.slot('output')}")
            if half and pixels == 2:
                f(f"ldr r6, {f.slot('pairs end')}")
            f.set("r5", tiles.offset_of(op))
            for registers in sums:
                for register, multiplier in zip(registers, ("r2", "r3"), strict=True):
                    if op.shift:
                        f(f"lsl {register}, {register}, #{op.shift}")
                    tiles.round_sum(f, op, register, multiplier, "r5")
            results = [dict(zip(lanes, registers, strict=True)) for registers in sums]
            moved = tiles.store(f, self.im2col, "r4", results)
        if pixels == 2:
            f.add("r4", "r4", 2 * self.im2col.output_step - moved)
            f.add(X, X, 2 * self.im2col.window_step)
            f(f"str r4, {f.slot('output')}", f"cmp {X}, r6")

    def _loop_over_rows(self, f: Function, pixels: int, half: int) -> None:
        (height, width), cell = self.im2col.op.window, 2 * self.im2col.inputs
        if pixels == 2:
            f(*(f"mov {second}, {first}" for first, second in zip(*_SUMS, strict=True)))
        f.set("lr", height)
        again = f.place()
        self._row(f, pixels, half, 0, _SPARE[:-1], from_bias=False)
        f.add(W, W, 4 * width)
        f.add(X, X, cell)
        f("subs lr, lr, #1", f"bne {again}b")
        f.add(W, W, -4 * self.taps)
        f.add(X, X, -height * cell)

    def _row(
        self, f: Function, pixels: int, half: int, row: int, spare: tuple[str, ...], from_bias: bool
    ) -> None:
        """One row of the window, as many taps at a time as there are registers for."""
        im2col, width = self.im2col, self.im2col.op.window[1]

        def operands(tap: int) -> list[Address]:
            """Its weights, then its input for each pixel."""
            x = 4 * half + 2 * row * im2col.inputs + tap * im2col.column_bytes
            weights = (W, half * self.half_bytes + 8 + 4 * (row * width + tap))
            return [weights, *((X, x + p * im2col.window_step) for p in range(pixels))]

        def needed(taps: range) -> list[Address]:
            return list(dict.fromkeys(address for tap in taps for address in operands(tap)))

        first = 0
        while first < width:
            batches = (range(first, end) for end in range(width, first, -1))
            taps = next(batch for batch in batches if len(needed(batch)) <= len(spare))
            held = dict(zip(needed(taps), spare, strict=False))
            f.load((register, address) for address, register in held.items())
            for tap in taps:
                w, *xs = (held[address] for address in operands(tap))
                for p in reversed(range(pixels)):  # pixel 1 starts from the bias that pixel 0 holds
                    starts = _SUMS[0 if from_bias and tap == 0 else p]
                    for lane, mnemonic in enumerate(("smlabb", "smlatt")):
                        f(f"{mnemonic} {_SUMS[p][lane]}, {w}, {xs[p]}, {starts[lane]}")
            first = taps.stop
