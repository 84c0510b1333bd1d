"""Cutting a layer with a sliding window into tiles for `capsc_cl_tiles_run`."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp.memory import (
    L1,
    LAYER_CYCLES,
    ceil_div,
    dma_cycles,
    pair_field,
)
from capsc.ir.graph import Array, dtype_of, shape_of
from capsc.ir.ops import WindowOp
from capsc.ir.plan import Layer

_PARTS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 64, 128, 256)
"""The numbers of tiles that are tried along an axis. One tile for each output is tried too."""
_TILE_CYCLES = 450
"""An allowance for stepping to a tile, starting its transfers, and the barrier at its end."""
_PACK_CYCLES, _PACK_ROW_CYCLES = 250, 130
"""Allowances for packing a tile's input: its geometry and barrier, and the calls for each row."""
_PACK_WORD_CYCLES = 4.5
"""The load, xor and store of `capsc_xp_copy`, with an allowance for stalls and misaligned words."""


class Image(NamedTuple):
    height: int
    width: int
    channels: int


class _Transfers(NamedTuple):
    """How often, in the whole layer, each kind of data is moved."""

    inputs: int
    weights: int
    outputs: int


class _Layout(NamedTuple):
    """Where a tiling's buffers lie in L1."""

    l1_bytes: int
    scratch_at: int
    fields: dict[str, Field]
    """The offsets that a `capsc_cl_tiles` holds."""


@dataclass(frozen=True)
class Weights:
    """The weights of one slice of output channels."""

    stored: int = 0
    """Their bytes in L2."""
    expanded: int = 0
    """Their bytes once the cores have rewritten them in L1, or 0 if they are used as stored."""
    expand_cycles: int = 0
    in_l2: bool = False
    """Whether the cores read them in L2, so that they take no room in L1."""


@dataclass(frozen=True)
class Work:
    """A layer as groups of channels, whose outputs are computed a slice at a time."""

    layer: Layer
    op: WindowOp
    cores: int
    groups: int
    slice: int
    """The output channels in a tile."""
    tile_cycles: Callable[[int, int, int], int]
    """The time to compute a tile, from its rows, columns and channels."""
    weights: Weights = Weights()
    table_bytes: int = 0
    scratch_bytes: int = 0
    is_flipped: bool = False
    """Whether the kernel wants unsigned bytes."""

    @cached_property
    def image(self) -> Image:
        return Image(*self.layer.input_shapes[0][1:])

    @cached_property
    def result(self) -> Image:
        return Image(*shape_of(self.layer.output)[1:])

    @cached_property
    def value_bytes(self) -> int:
        """The bytes of one input value."""
        return dtype_of(self.layer.inputs[0]).itemsize

    @property
    def pixel_bytes(self) -> int:
        """The bytes of one group's channels in an input pixel."""
        return self.image.channels // self.groups * self.value_bytes

    @property
    def group_outputs(self) -> int:
        return self.result.channels // self.groups

    def tilings(self) -> Iterator["Tiling"]:
        height, width, _ = self.result
        sizes = [(rows, width) for rows in lengths(height)]
        sizes += [(1, columns) for columns in lengths(width) if columns < width]
        for (rows, columns), double_buffered in itertools.product(sizes, (True, False)):
            yield Tiling(self, rows, columns, double_buffered)


def lengths(size: int, multiple: int = 1) -> list[int]:
    """Useful lengths for the tiles of an axis, from the longest."""
    wanted = (ceil_div(size, parts * multiple) * multiple for parts in (*_PARTS, size))
    return sorted({min(length, size) for length in wanted}, reverse=True)


def separate_groups(channels: int) -> list[int]:
    """Each number of equal groups that independent channels can be split into."""
    return [groups for groups in range(1, channels + 1) if channels % groups == 0]


@dataclass(frozen=True)
class Tiling:
    """A schedule whose tiles have `rows` × `columns` output pixels."""

    work: Work
    rows: int
    columns: int
    double_buffered: bool

    @property
    def id(self) -> str:
        """Such as "tile_4x28x16": rows, columns and channels, and then any fallback."""
        buffers = "" if self.double_buffered else "_single_buffered"
        weights = "_weights_in_l2" if self.work.weights.in_l2 else ""
        return f"tile_{self.rows}x{self.columns}x{self.work.slice}{buffers}{weights}"

    def input_span(self, axis: int, outputs: int) -> int:
        """The input pixels, with padding, under so many outputs. Axis 0 is the rows."""
        return (outputs - 1) * self.work.op.strides[axis] + self.work.op.span(axis)

    @property
    def pitch(self) -> int:
        """The bytes of an input row in L1."""
        return self.input_span(1, self.columns) * self.work.pixel_bytes

    @property
    def packs_input(self) -> bool:
        """Whether the cores copy the input after it arrives: to make it unsigned, to pad it, or to
        give a narrower last tile the pitch of the others."""
        work = self.work
        return work.is_flipped or max(work.op.pads) > 0 or work.result.width % self.columns > 0

    @cached_property
    def _pieces(self) -> tuple[list[tuple[int, int]], ...]:
        """For rows, columns and channels: each length of tile, and how many have it."""
        work = self.work
        cuts = (work.result.height, self.rows), (work.result.width, self.columns)
        return tuple(
            [(n, count) for n, count in ((step, size // step), (size % step, 1)) if n]
            for size, step in (*cuts, (work.group_outputs, work.slice))
        )

    @property
    def shapes(self) -> Iterator[tuple[int, ...]]:
        """The rows, columns and channels of each kind of tile."""
        return itertools.product(*([n for n, _ in each] for each in self._pieces))

    @cached_property
    def _transfers(self) -> _Transfers:
        down, across, slices = (sum(count for _, count in each) for each in self._pieces)
        inputs, groups = down * across * self.work.groups, self.work.groups
        tiles = inputs * slices
        return _Transfers(inputs, 1 if groups == slices == 1 else tiles, tiles)

    @cached_property
    def _layout(self) -> _Layout:
        work, weights, l1 = self.work, self.work.weights, L1()
        two_inputs, two_weights, two_outputs = (
            self.double_buffered and count > 1 for count in self._transfers
        )
        table, scratch = l1.take(work.table_bytes), l1.take(work.scratch_bytes)
        padded_bytes = self.input_span(0, self.rows) * self.pitch
        if self.packs_input:
            height, width = self._inside(self.rows, self.columns)
            inputs = l1.take(height * width * work.pixel_bytes), l1.take(padded_bytes)
        else:
            inputs = l1.pair(padded_bytes, two_inputs)
        if weights.expanded:
            filters = l1.take(weights.stored), l1.take(weights.expanded)
        else:
            filters = l1.pair(0 if weights.in_l2 else weights.stored, two_weights)
        outputs = l1.pair(self.rows * self.columns * work.slice * work.op.bits // 8, two_outputs)
        pairs = {"input_at": inputs, "weights_at": filters, "output_at": outputs}
        fields = {name: pair_field(offsets) for name, offsets in pairs.items()}
        return _Layout(l1.size, scratch, {"table_at": table, **fields})

    @property
    def l1_bytes(self) -> int:
        return self._layout.l1_bytes

    @property
    def scratch_at(self) -> int:
        return self._layout.scratch_at

    def _inside(self, rows: int, columns: int) -> tuple[int, int]:
        """The most rows and columns of the image itself that lie under so many outputs."""
        height, width, _ = self.work.image
        return min(self.input_span(0, rows), height), min(self.input_span(1, columns), width)

    def _fetch_cycles(self, rows: int, columns: int) -> int:
        work, (height, width) = self.work, self._inside(rows, columns)
        if work.groups == 1:
            return dma_cycles(width * work.pixel_bytes, height)
        starts = height if width < work.image.width else 0
        return dma_cycles(work.pixel_bytes, height * width) + starts * _PACK_ROW_CYCLES

    def _pack_cycles(self, rows: int, columns: int) -> float:
        if not self.packs_input:
            return 0
        height, cores = self.input_span(0, rows), self.work.cores
        words = height * self.input_span(1, columns) * self.work.pixel_bytes / 4
        calls = ceil_div(height, cores) + (cores > 1)
        return _PACK_CYCLES + calls * _PACK_ROW_CYCLES + words * _PACK_WORD_CYCLES / cores

    @cached_property
    def cycles(self) -> int:
        """Transfers overlap the work if double-buffered, but for the first and the last."""
        work, weights, (inputs, loads, tiles) = self.work, self.work.weights, self._transfers
        filters = 0 if weights.in_l2 else dma_cycles(weights.stored)
        total = float(LAYER_CYCLES + loads * weights.expand_cycles)
        first_and_last = 0.0
        for (rows, down), (columns, across), (channels, slices) in itertools.product(*self._pieces):
            pixel = channels * work.op.bits // 8
            is_whole = channels == work.result.channels
            store = dma_cycles(
                *((rows * columns * pixel,) if is_whole else (pixel, rows * columns))
            )
            fetch = self._fetch_cycles(rows, columns)
            first_and_last = first_and_last or fetch + filters + store
            moving = store + (fetch * (inputs - 1) + filters * (loads - 1)) / tiles
            busy = work.tile_cycles(rows, columns, channels)
            # A single buffer costs one more barrier, allowed for as a quarter of a tile's overhead.
            tile = max(busy, moving) if self.double_buffered else busy + moving + _TILE_CYCLES / 4
            tile += _TILE_CYCLES + self._pack_cycles(rows, columns) * inputs / tiles
            total += down * across * slices * work.groups * tile
        return round(total + first_and_last)

    def fields(
        self, ctx: EmitContext, compute: str, fill: int, weights: Array | None, table: Array | None
    ) -> dict[str, Field]:
        """A `capsc_cl_tiles`. `weights` are bytes, as [groups, all the slices of one]."""
        work, op = self.work, self.work.op
        axes: dict[str, Field] = {
            name: {
                "inputs": work.image[axis],
                "outputs": work.result[axis],
                "stride": op.strides[axis],
                "span": op.span(axis),
                "pad": op.pads[axis],
                "tile": (self.rows, self.columns)[axis],
            }
            for axis, name in enumerate(("down", "across"))
        }
        return {
            "compute": compute,
            "weights": ctx.array("weights", weights),
            "table": ctx.array("table", table),
            "input": ctx.offset(work.layer.inputs[0]),
            "output": ctx.offset(work.layer.output),
            **axes,
            "l2_pixel_bytes": work.image.channels * work.value_bytes,
            "output_bytes": op.bits // 8,
            "groups": work.groups,
            "group_outputs": work.group_outputs,
            "slice": work.slice,
            "pixel_bytes": work.pixel_bytes,
            "pitch": self.pitch,
            "packs_input": int(self.packs_input),
            "fill": _repeated(fill, work.value_bytes),
            "flip": _repeated(-128, 1) if work.is_flipped else None,
            "slice_weight_bytes": work.weights.stored,
            "group_weight_bytes": None if weights is None else weights[0].nbytes,
            "table_bytes": None if table is None else table.nbytes,
            "double_buffered": int(self.double_buffered),
            "weights_in_l2": int(work.weights.in_l2) or None,
            **self._layout.fields,
        }


def _repeated(value: int, size: int) -> int:
    """An int32 that is full of copies of a value of `size` bytes."""
    return int(np.full(4 // size, value).astype(f"<i{size}").view("<i4")[0])


def run_tiles(ctx: EmitContext, module: str, fields: dict[str, Field]) -> str:
    name = ctx.define(module, fields)
    return f"capsc_cl_tiles_run(team, &{name}.tiles, sizeof {name});"
