"""Convolution and dense layers on int16 inputs, which SMLAD takes as they are.

A step takes two values of each of a tile's two pixels, or of its one, through a group of channels.
If the channels do not divide into groups, the last group overlaps the one before it. A group's
words are its biases, its multipliers, and the weights of each step.

With int8 weights a group has 4 channels, and a word holds a step of two of them. A layer that drops
bits still sums in 32: after each segment that is too short to overflow, it adds `sum >> drop` to a
total on the stack, and keeps the low bits in the sum. That loses nothing.

With int16 weights a group has 2 channels, and SMLALD sums them in 64 bits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.dsp.pack import pack_cycles, pack_input
from capsc.backends.arm.dsp.tile_16bit import END, SUMS, Tile, W, X
from capsc.backends.arm.thumb import LOOP_BYTES, Function
from capsc.backends.common.im2col import Im2col, multiply_signature
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_LARGEST_SEGMENTED_DROP = 30
"""Beyond this, the bits that a segment keeps leave no room for products."""
_LEAST_UNROLLED, _MOST_UNROLLED = 4, 16
"""With fewer than 4 steps a round, the loop costs more than the cache misses that it avoids. Only
the long code of a layer that drops bits comes down to that."""
_GROUP_CYCLES = 14
"""Moving to the next group: 4 for three loads, 3 stores, 4 of arithmetic and a taken branch."""


def conv(layer: Layer, op: QConv) -> Variants:
    if op.weight_bits == 8 and op.drop > _LARGEST_SEGMENTED_DROP:
        return []
    im2col = Im2col(layer, op, column_multiple=2)
    product = _Product(im2col)
    if op.is_pointwise and im2col.inputs % 2 == 0:
        width = im2col.output_width
        return im2col.in_place(
            product.cycles(width),
            lambda: (product.routine({width}, in_place=True), product.pack_weights()[0]),
        )

    def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
        pack = pack_input(im2col).define(ctx, "pack")
        multiply = product.routine(set(im2col.counts(chunk))).define(ctx, "multiply")
        return pack, multiply, product.pack_weights()

    return im2col.kernel(pack_cycles(im2col.inputs, 2), product.cycles, routines)


@dataclass(frozen=True)
class _Product:
    im2col: Im2col

    @cached_property
    def tiles(self) -> dict[int, Tile]:
        """By their pixels, and unrolled as far as keeps the loop over groups in the code cache."""
        width = self.im2col.output_width
        counts = {2, 1} if width % 2 or self.im2col.phases > 1 else {2}
        most = max(min(_MOST_UNROLLED, self.im2col.depth // 2), _LEAST_UNROLLED)
        for unroll in range(most, _LEAST_UNROLLED - 1, -1):
            # The odd pixel at the end of a row is too rare to deserve as much of the cache.
            single = unroll if width == 1 else max(unroll // 2, _LEAST_UNROLLED)
            found = {2: Tile(self.im2col, 2, unroll), 1: Tile(self.im2col, 1, single)}
            if self._write({1} if width == 1 else counts, found).size <= LOOP_BYTES:
                break
        return found

    @cached_property
    def channels(self) -> Array:
        """[conv group, group, lane]: the output channel in each lane."""
        outputs, lanes = self.im2col.outputs, self.tiles[1].channels
        starts = np.minimum(np.arange(0, outputs, lanes), outputs - lanes)
        firsts = outputs * np.arange(self.im2col.groups)[:, None] + starts
        return np.asarray(firsts[..., None] + np.arange(lanes))

    def cycles(self, count: int) -> float:
        """The estimated cycles for `count` output pixels."""
        pixels = count // 2 * self.tiles[2].cycles + count % 2 * self.tiles[1].cycles
        return int(self.channels.shape[1]) * (pixels + _GROUP_CYCLES)

    def pack_weights(self) -> list[Array]:
        op, groups = self.im2col.op, self.channels.shape[:2]
        filters = self.im2col.filters()[self.channels]
        if op.weight_bits == 8:  # SXTB16 takes bytes 0 and 2 for one channel, 1 and 3 for the next
            filters = np.pad(filters, [(0, 0), (0, 0), (0, filters.shape[2] % 2), (0, 0)])
            by_step = filters.reshape(*groups, -1, 2, self.im2col.depth // 2, 2)
            by_step = by_step.transpose(0, 1, 4, 2, 5, 3)
        else:
            by_step = filters.reshape(*filters.shape[:3], -1, 2).swapaxes(2, 3)
        parts = (op.bias[self.channels], op.multiplier[self.channels], by_step)
        packed = np.concatenate([words(part).reshape(*groups, -1) for part in parts], 2)
        return list(packed.reshape(self.im2col.groups, -1))

    def routine(self, counts: set[int], in_place: bool = False) -> Routine:
        """The routine that multiplies, for those counts of pixels."""
        return self._write(counts, self.tiles, in_place).routine()

    def _write(self, counts: set[int], tile: dict[int, Tile], in_place: bool = False) -> Function:
        f, lanes = self._function(tile[1], in_place), tile[1].channels
        has_pairs, odd = max(counts) > 1, {count % 2 for count in counts}
        f(f"str {X}, {f.slot('first window')}", f"str r2, {f.slot('group output')}")
        if len(odd) == 2:
            f(f"str r3, {f.slot('count')}")
        if has_pairs:
            f.set("r4", 2 * self.im2col.window_step)
            f("lsr r3, r3, #1", f"mla r3, r3, r4, {X}", f"str r3, {f.slot('pairs end')}")
        f.set("r3", self.im2col.outputs - lanes)
        group, after_pairs, after_odd = f.place(), f.label(), f.label()
        f(f"str r3, {f.slot('channels left')}", f"str r2, {f.slot('output')}")
        if has_pairs:
            if 1 in counts:
                f(f"ldr r2, {f.slot('pairs end')}", f"cmp {X}, r2", f"beq {after_pairs}f")
            f.comment("Two pixels at a time")
            pair = f.place()
            tile[2].write(f)
            f(f"bne {pair}b")
            f.place(after_pairs)
        if 1 in odd:
            f.comment("One pixel")
            if 0 in odd:
                f(f"ldr r2, {f.slot('count')}", "tst r2, #1", f"beq {after_odd}f")
            tile[1].write(f)
            f.place(after_odd)
        if self.im2col.outputs > lanes:
            self._next_group(f, tile[1], group)
        return f

    def _next_group(self, f: Function, tile: Tile, label: int) -> None:
        f.comment("The next group of channels")
        f(f"ldr r3, {f.slot('channels left')}", f"ldr r2, {f.slot('group output')}")
        f(f"ldr {X}, {f.slot('first window')}")
        f.set("r4", tile.channels)
        if self.im2col.outputs % tile.channels:
            f("cmp r3, r4", "it lt", "movlt r4, r3")
        f(f"add r2, r2, r4, lsl #{self.im2col.op.bits // 16}", f"str r2, {f.slot('group output')}")
        f.add(W, W, tile.group_bytes)
        f("cmp r3, #0", "sub r3, r3, r4", f"bgt {label}b")

    def _function(self, tile: Tile, in_place: bool) -> Function:
        op, (function_type, arguments) = self.im2col.op, multiply_signature(in_place)
        sums = "64-bit sums, each low word first" if tile.is_long else "sums"
        return Function(
            function_type,
            f"Computes output pixels of {self.im2col.describe()}, from int16 inputs and"
            f" int{op.weight_bits} weights. For each group of {tile.channels} channels, it takes"
            " the pixels two at a time, and then an odd one.",
            arguments,
            {
                W: "the weights of this group",
                X: "the window of the tile's first pixel",
                "r2-r5": "inputs and weights; then multipliers, the output address and its offset",
                " ".join(SUMS[0]): f"the first pixel's {sums}",
                " ".join(SUMS[1]): "the second pixel's; in a tile of one pixel, more operands"
                f" and ({END[1]}) the end of the weights",
            },
        )
