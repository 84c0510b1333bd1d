"""How one convolution is cut up for a Toom-Cook filter along one axis, and its memory layout.

Along that axis the window splits into *segments*: a stride of 2 gives its even and its odd taps,
and a long run of taps is halved. Along a row, each row of the window is a further set of segments.
All segments and input channels are summed at each point, before the one output transform.

A *tile* is the outputs that one transform yields: neighbours down a column, or along a row. A
*line* is a pair of (segment, channel) lanes, which is what one SMLAD takes. The scratch holds:

    inputs   int16 [point][line][column][lane]            for a chunk of tiles
    weights  int16 [point][line][tap][filter][lane]       for a few filters, and a pass of lines
    sums     int32 [point][tile][filter]

Taps there are those across the axis, which stay an ordinary convolution.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capsc.backends.arm.dsp.conv_filters import NIBBLE_BIAS
from capsc.backends.arm.dsp.pack import channel_order
from capsc.backends.arm.dsp.winograd.algebra import Algorithm, toom_cook
from capsc.backends.emit.c_source import words
from capsc.ir.graph import Array
from capsc.ir.ops import QConv

WORD = 4


class Batch(NamedTuple):
    """The sums that the inner loop keeps in registers."""

    filters: int
    tiles: int


BATCHES = (Batch(filters=4, tiles=2), Batch(filters=2, tiles=3))
"""The second loads less where tiles share their inputs, and holds half the weights in the scratch.
The first fits an even number of tiles."""


class Segment(NamedTuple):
    """Taps that lie one stride apart along the axis."""

    row: int
    column: int
    """Its first tap's place in the window."""
    taps: int


@dataclass(frozen=True, eq=False)
class Split:
    """A window in segments of at most `taps`, down the columns (axis 0) or along the rows (1)."""

    op: QConv
    axis: int
    parts: int
    """Segments in each phase of the stride."""

    @cached_property
    def segments(self) -> list[Segment]:
        """The longest first. None is more than one tap shorter."""
        stride, found = self.op.strides[self.axis], []
        for phase in range(stride):
            taps = np.arange(phase, self.op.window[self.axis], stride)
            found += [(int(run[0]), len(run)) for run in np.array_split(taps, self.parts)]
        found.sort(key=lambda segment: -segment[1])
        if self.axis == 0:
            return [Segment(first, 0, taps) for first, taps in found]
        rows = range(self.op.window[0])
        return [Segment(row, first, taps) for first, taps in found for row in rows]

    @cached_property
    def taps(self) -> int:
        return self.segments[0].taps

    @cached_property
    def taps_across(self) -> int:
        return self.op.window[1] if self.axis == 0 else 1

    @property
    def channels(self) -> int:
        """Input channels in a group."""
        return int(self.op.weights.shape[3])

    @property
    def filters(self) -> int:
        """Output channels in a group."""
        return len(self.op.weights) // self.op.groups

    @property
    def lane_segments(self) -> int:
        """Segments in a line. Channels that do not pair up among themselves pair two segments."""
        return 1 + self.channels % 2

    def lines_of(self, segments: int) -> int:
        """The lines that so many segments fill."""
        return math.ceil(segments / self.lane_segments) * self.lane_segments * self.channels // 2

    @cached_property
    def lines(self) -> int:
        return self.lines_of(len(self.segments))

    @cached_property
    def long_lines(self) -> int:
        """Those that come first, and have all of `taps`."""
        return self.lines_of(sum(segment.taps == self.taps for segment in self.segments))

    def weights(self) -> Array:
        """int8 [output channel, line, tap across, tap along, lane], with zeros where none lies."""
        op, stride = self.op, self.op.strides[self.axis]
        ordered, count = op.weights[..., channel_order(self.channels)], len(op.weights)
        segments = 2 * self.lines // self.channels
        table = np.zeros((count, segments, self.channels, self.taps_across, self.taps), np.int8)
        for number, (row, column, taps) in enumerate(self.segments):
            if self.axis == 0:
                picked = ordered[:, row::stride][:, :taps].transpose(0, 3, 2, 1)
            else:
                picked = ordered[:, row : row + 1, column::stride][:, :, :taps].transpose(
                    0, 3, 1, 2
                )
            table[:, number, ..., :taps] = picked
        pairs = table.reshape(count, -1, self.lane_segments, *table.shape[2:]).swapaxes(2, 3)
        return np.moveaxis(pairs.reshape(count, self.lines, 2, *table.shape[3:]), 2, -1)


@dataclass(frozen=True, eq=False)
class Tiling:
    split: Split
    outputs: int
    """In a tile."""
    chunk: int
    """Tiles that the scratch serves at once."""
    pass_lines: int
    """Lines whose weights it holds at once."""
    batch: Batch

    @property
    def op(self) -> QConv:
        return self.split.op

    @cached_property
    def algorithm(self) -> Algorithm:
        return toom_cook(self.outputs, self.split.taps)

    @cached_property
    def points(self) -> int:
        return self.algorithm.points

    @cached_property
    def long_lines(self) -> int:
        """Those that run at every point. A pass that mixes both kinds pads the short with zeros."""
        return math.ceil(self.split.long_lines / self.pass_lines) * self.pass_lines

    @cached_property
    def passes(self) -> list[tuple[int, int]]:
        """For the long lines, and for the short if there are any: their taps, and their passes."""
        taps, long = self.split.taps, self.long_lines // self.pass_lines
        short = self.split.lines // self.pass_lines - long
        return [(taps, long), *[(taps - 1, short)] * bool(short)]

    @property
    def is_one_pass(self) -> bool:
        return self.pass_lines == self.split.lines

    @property
    def block_rows(self) -> int:
        return self.outputs if self.split.axis == 0 else 1

    @property
    def tile_pixels(self) -> int:
        """Output pixels from one tile to the next, along a row."""
        return self.outputs // self.block_rows

    @cached_property
    def column_step(self) -> int:
        """Input pixels from one column of the scratch to the next."""
        stride = self.op.strides[1] * self.tile_pixels
        return math.gcd(stride, self.op.dilations[1]) if self.split.taps_across > 1 else stride

    @property
    def tile_columns(self) -> int:
        """Columns from one tile to the next."""
        return self.op.strides[1] * self.tile_pixels // self.column_step

    @cached_property
    def tap_columns(self) -> list[int]:
        """The column of each tap across, from the tile's first."""
        step = self.op.dilations[1] // self.column_step
        return [tap * step for tap in range(self.split.taps_across)]

    @cached_property
    def tap_order(self) -> list[int]:
        """An order in which a tile's input at one tap is, if it can be, the next one's before."""
        columns = self.tap_columns
        return sorted(range(len(columns)), key=lambda tap: columns[tap] % self.tile_columns)

    @cached_property
    def columns(self) -> int:
        return (self.chunk - 1) * self.tile_columns + self.tap_columns[-1] + 1

    @property
    def batches(self) -> int:
        """In a chunk. Tiles that only fill up the last one are computed and dropped."""
        return math.ceil(self.chunk / self.batch.tiles)

    @property
    def filter_groups(self) -> int:
        """If the filters do not divide evenly, the last group overlaps the one before it."""
        return math.ceil(self.split.filters / self.batch.filters)

    @property
    def step_bytes(self) -> int:
        """A word for each filter of a group: the weights of one step, or the sums of one tile."""
        return WORD * self.batch.filters

    @property
    def pass_steps(self) -> int:
        return self.pass_lines * self.split.taps_across

    @property
    def line_bytes(self) -> int:
        return WORD * self.columns

    @property
    def point_input_bytes(self) -> int:
        return self.split.lines * self.line_bytes

    @property
    def point_weight_bytes(self) -> int:
        return self.step_bytes * self.pass_steps

    @property
    def point_sum_bytes(self) -> int:
        return self.step_bytes * self.batch.tiles * self.batches

    @property
    def weights_offset(self) -> int:
        """The last point has only the long lines."""
        return (self.points - 1) * self.point_input_bytes + self.long_lines * self.line_bytes

    @property
    def sums_offset(self) -> int:
        return self.weights_offset + self.points * self.point_weight_bytes

    @property
    def scratch_bytes(self) -> int:
        """The input transform runs over all lines alike, before the weights and sums are in use."""
        end = self.sums_offset + self.points * self.point_sum_bytes
        return max(end, self.points * self.point_input_bytes)

    @property
    def output_pixel_bytes(self) -> int:
        return len(self.op.weights) * self.op.bits // 8

    @property
    def group_bytes(self) -> int:
        """Bytes of flash for a group of filters: their weights, biases and multipliers."""
        taps = sum(taps * count for taps, count in self.passes)
        return self.batch.filters * (taps * self.pass_steps * self.op.weight_bits // 4 + 2 * WORD)

    def describe(self) -> str:
        """The layer's sizes, for the header of a routine."""
        split, (height, width) = self.split, self.op.window
        return (
            f"a {height}x{width} convolution from {split.channels} to {split.filters} channels, as"
            f" F({self.outputs}, {split.taps}) {('down the columns', 'along the rows')[split.axis]}"
        )

    def pack_weights(self) -> Array:
        """uint32 [conv group, word]. For each group: [line][tap across][filter][tap along]
        pairs of lanes, two pairs to a word as SXTB16 takes them; then each bias and multiplier.

        Two such words of 4-bit weights share one, as in a direct convolution.
        """
        op, split = self.op, self.split
        size = self.batch.filters
        starts = np.minimum(size * np.arange(self.filter_groups), split.filters - size)
        channels = np.add.outer(split.filters * np.arange(op.groups), starts).reshape(-1, 1)
        channels = channels + np.arange(size)
        weights = np.moveaxis(split.weights()[:, :, self.tap_order][channels], 1, 3)
        kinds = weights[:, : self.long_lines], weights[:, self.long_lines :, :, :, :-1]
        parts = [words(kind.reshape(-1, 2, 2).swapaxes(1, 2)) for kind in kinds]
        if op.weight_bits == 4:
            both = [(part + np.uint32(NIBBLE_BIAS)).reshape(-1, 2) for part in parts]
            parts = [each[:, 0] | each[:, 1] << 4 for each in both]
        parts.append(words(np.stack([op.bias[channels], op.multiplier[channels]], -1)))
        groups = [part.reshape(len(channels), part.size // len(channels)) for part in parts]
        return np.concatenate(groups, 1).reshape(op.groups, -1)
