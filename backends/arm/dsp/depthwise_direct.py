"""Depthwise convolution straight from the input's rows, for small windows.

A tile is one channel of up to eight neighbouring pixels. Each value under it is loaded once, and
packed with its neighbour so that one SMLAD takes two taps. A channel's words are its bias, the
pairs of taps of each window row, and its multiplier.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.depthwise_rows import RowCost, by_rows, window_function
from capsc.backends.arm.dsp.pack import SIGNED_LOADS
from capsc.backends.arm.dsp.registers import Block
from capsc.backends.arm.dsp.tiles import W, X
from capsc.backends.arm.thumb import LARGEST_OFFSET, LOOP_BYTES, REGISTERS, Function
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.ir.graph import Array, shape_of
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer
from capsc.ir.targets import Target

_MOST_ROWS = 5
"""As in capsc_window.h."""
_MOST_PIXELS = 8
_MOST_KINDS_OF_TILE = 3

_BRANCH_CYCLES = 3
"""The taken branch to the next channel."""
_TILE_CYCLES = 14
"""Moving to the next tile: two loads of 2, two stores, 5 of arithmetic and a taken branch."""


def depthwise_direct(layer: Layer, op: QConv, target: Target) -> Variants:
    if not op.is_depthwise or op.window[0] > _MOST_ROWS or op.dilations[1] > 1:
        return []
    if not -256 <= tiles.offset_of(op) < 1 << 16:
        return []
    ways = (_Row(layer, op, pixels) for pixels in range(2, _MOST_PIXELS + 1))
    variants = [by_rows(layer, op, target, "direct", way) for way in ways if way.cost.instructions]
    return sorted(variants, key=lambda variant: variant.cycles)[:1]


@dataclass(frozen=True)
class _Tile:
    pixels: int
    inside: range
    """Which of the input columns under it, counted from 0, are not padding."""


@dataclass(frozen=True)
class _Row:
    """A row of the output, in tiles of `pixels`."""

    layer: Layer
    op: QConv
    pixels: int

    @property
    def channels(self) -> int:
        return len(self.op.weights)

    @property
    def value_bytes(self) -> int:
        """Bytes in one value of the input."""
        return self.op.input_dtype.itemsize

    @property
    def pixel_bytes(self) -> int:
        """Bytes in one pixel of the input."""
        return self.channels * self.value_bytes

    @cached_property
    def runs(self) -> list[tuple[_Tile, int]]:
        """Each kind of tile, and how many of it follow one another."""
        op, width, row = self.op, shape_of(self.layer.output)[2], []
        for x in range(0, width, self.pixels):
            pixels, left = min(self.pixels, width - x), x * op.strides[1] - op.pads[1]
            span = (pixels - 1) * op.strides[1] + op.window[1]
            inside = range(max(-left, 0), min(self.layer.input_shapes[0][2] - left, span))
            row.append(_Tile(pixels, inside))
        return [(tile, len(list(run))) for tile, run in itertools.groupby(row)]

    @cached_property
    def tap_pairs(self) -> list[tuple[int, int]]:
        """The taps in each word of a window row. A tap with no partner stands twice."""
        width, step = self.op.window[1], 1 if self.op.strides[1] % 2 else 2
        pairs = [(tap, tap + 1) for tap in range(0, width - 1, step)]
        return pairs if pairs and pairs[-1][1] == width - 1 else [*pairs, (width - 1, width - 1)]

    @property
    def channel_bytes(self) -> int:
        return 8 + 4 * self.op.window[0] * len(self.tap_pairs)

    @cached_property
    def cost(self) -> RowCost:
        """It has no instructions if a tile outgrows registers, offsets or the cache."""
        cost = RowCost()
        if len(self.runs) > _MOST_KINDS_OF_TILE:
            return RowCost()
        for tile, count in self.runs:
            f = self._function()
            farthest = max(
                (tile.inside.stop - 1) * self.pixel_bytes,
                tile.pixels * self.op.bits // 8 * self.channels,
            )
            if farthest > LARGEST_OFFSET or not self._tile(f, tile) or f.size >= LOOP_BYTES - 8:
                return RowCost()
            lines = f.size // 4
            cost.instructions += count * (self.channels * (lines + _BRANCH_CYCLES) + _TILE_CYCLES)
            cost.load_runs += count * self.channels * (f.cycles - lines)
            cost.code_bytes += f.size
            cost.weight_reads += count
        return cost

    def pack_weights(self) -> Array:
        op = self.op
        taps = op.weights[..., 0][:, :, np.array(self.tap_pairs)].astype(np.int16)
        parts = (words(part).reshape(self.channels, -1) for part in (op.bias, taps, op.multiplier))
        return np.concatenate(list(parts), 1).ravel()

    def _function(self) -> Function:
        return window_function(
            self.op,
            f"It reads the input in place, in tiles of one channel by up to {self.pixels} pixels.",
            {
                W: "the weights of this channel",
                X: "this channel of the tile's first column, in the current window row",
                " ".join(REGISTERS[2 : -self.pixels]): "inputs, weights and other operands",
                " ".join(REGISTERS[-self.pixels :]): "a sum for each pixel; a narrower tile has the"
                " last of these, and operands in the rest",
            },
        )

    def routine(self) -> Routine:
        """X goes down the window's rows and back, by steps that the stack holds."""
        f, op, rows = self._function(), self.op, REGISTERS[4:][: self.op.window[0]]
        f.comment("Find the step from each window row to the next, and back to the next channel")
        f(f"str r2, {f.slot('output')}")
        f.load((register, ("r1", 4 * row)) for row, register in enumerate(rows))
        f.add(X, rows[0], -op.pads[1] * self.pixel_bytes)
        f.add("r3", rows[0], self.value_bytes)
        for row, (this, following) in enumerate(itertools.pairwise([*rows, "r3"])):
            f(f"sub r2, {following}, {this}", f"str r2, {f.slot(f'row step {row}')}")
        f.add("r2", W, self.channels * self.channel_bytes)
        f(f"str r2, {f.slot('weights end')}")
        for tile, count in self.runs:
            if count > 1:
                f.set("r2", count)
                f(f"str r2, {f.slot('tiles')}")
            f.comment("A tile, for each channel: accumulate row by row, requantize and store")
            again = f.place()
            self._tile(f, tile)
            f(f"bne {again}b")
            if count > 1 or tile is not self.runs[-1][0]:
                f(f"ldr r2, {f.slot('output')}")
                f.add("r2", "r2", (tile.pixels - 1) * self.channels * op.bits // 8)
                f(f"str r2, {f.slot('output')}")
                f.add(W, W, -self.channels * self.channel_bytes)
                f.add(X, X, (tile.pixels * op.strides[1] - 1) * self.pixel_bytes)
            if count > 1:
                f.count_down("tiles", "r2", again)
        return f.routine()

    def _tile(self, f: Function, tile: _Tile) -> bool:
        """Write one channel of a tile, or return False if the registers are too few.

        The code moves on to the next channel, and sets the flags by whether there is one.
        """
        op, block, size = self.op, Block(), self.op.bits // 8
        sums, spare = REGISTERS[-tile.pixels :], REGISTERS[2 : -tile.pixels]
        f(f"ldr {sums[-1]}, [{W}, #0]")
        for row in range(op.window[0]):
            self._window_row(block, tile, row, sums)
            step = block.value("ldr {}, " + f.slot(f"row step {row}"))
            block(f"add {X}, {X}, {step}")
        multiplier = block.value(f"ldr {{}}, [{W}, #{self.channel_bytes - 4}]")
        offset = block.value(_constant(tiles.offset_of(op)))
        for register in sums:
            block(*[f"lsl {register}, {register}, #{op.shift}"] * (op.shift > 0))
            block(*f.aside(partial(tiles.round_sum, f, op, register, multiplier, offset)))
        output = block.value(f"ldr {{}}, {f.slot('output')}")
        for pixel, register in enumerate(sums):
            block(f"str{'bh'[size - 1]} {register}, [{output}, #{pixel * self.channels * size}]")
        block(f"add {output}, {output}, #{size}", f"str {output}, {f.slot('output')}")
        block(f"add {W}, {W}, #{self.channel_bytes}")
        block(f"cmp {W}, {block.value('ldr {}, ' + f.slot('weights end'))}")
        return block.write(f, spare)

    def _window_row(self, block: Block, tile: _Tile, row: int, sums: tuple[str, ...]) -> None:
        op, first_word = self.op, 1 + row * len(self.tap_pairs)
        weights = {
            pair: block.value(f"ldr {{}}, [{W}, #{4 * word}]")
            for word, pair in enumerate(self.tap_pairs, first_word)
        }
        starts = [pixel * op.strides[1] for pixel in range(tile.pixels)]
        columns = sorted({start + tap for start in starts for tap in range(op.window[1])})
        groups = [list(group) for _, group in itertools.groupby(columns, lambda c: c // 2)]
        load = SIGNED_LOADS[self.value_bytes]
        # Only the low halfword of a value is multiplied.
        padding = (
            op.input_zero_point if op.input_zero_point >= -256 else op.input_zero_point & 0xFFFF
        )
        values = {
            column: block.value(f"{load} {{}}, [{X}, #{column * self.pixel_bytes}]", floats=False)
            if column in tile.inside
            else block.value(_constant(padding))
            for column in columns
        }
        for group in groups:
            x = values[group[0]]
            if len(group) == 2:
                block(f"pkhbt {x}, {x}, {values[group[1]]}, lsl #16")
            for register, start in zip(sums, starts, strict=True):
                halves = {c - start: half for half, c in zip("bt", group, strict=False)}
                taps = [tap for tap in halves if 0 <= tap < op.window[1]]
                # The last pixel starts last, so its register holds the bias for all.
                so_far = sums[-1] if row == 0 and 0 in taps else register
                if len(taps) == 2:
                    block(f"smlad {register}, {weights[taps[0], taps[1]]}, {x}, {so_far}")
                elif taps:
                    pair = next(pair for pair in weights if taps[0] in pair)
                    mnemonic = f"smla{'bt'[pair.index(taps[0])]}{halves[taps[0]]}"
                    block(f"{mnemonic} {register}, {weights[pair]}, {x}, {so_far}")


def _constant(value: int) -> str:
    """One instruction that loads a value in [−256, 65535], for `Block.value`."""
    return f"movw {{}}, #{value}" if value >= 0 else f"mvn {{}}, #{~value}"
