"""Cutting a layer with a sliding window into tiles for `capsc_cl_tiles_run`."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp.memory import L1, LAYER_CYCLES, ceil_div, dma_cycles, pair_field
from capsc.ir.graph import Array, shape_of
from capsc.ir.ops import WindowOp
from capsc.ir.plan import Layer

_PARTS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 64, 128, 256)
"""How many tiles an axis may be cut into, beside one for each output."""
_TILE_CYCLES = 450
"""Roughly what it takes to step to a tile, start its transfers and meet at its end."""
_STAGE_CYCLES, _STAGE_ROW_CYCLES, _STAGE_WORD_CYCLES = 250, 130, 4.5


@dataclass(frozen=True)
class Weights:
    """The bytes of one slice of output channels."""

    stored: int = 0
    expanded: int = 0
    """In L1, if the cores must first rewrite them."""
    expand_cycles: int = 0
    stay_in_l2: bool = False


@dataclass(frozen=True)
class Work:
    """A layer as groups of channels, whose outputs are computed a slice at a time."""

    layer: Layer
    op: WindowOp
    cores: int
    groups: int
    slice: int
    tile_cycles: Callable[[int, int, int], int]
    """For so many rows, columns and channels."""
    weights: Weights = Weights()
    table_bytes: int = 0
    scratch_bytes: int = 0
    is_flipped: bool = False
    """Whether the kernel wants unsigned bytes."""

    @cached_property
    def image(self) -> tuple[int, ...]:
        return self.layer.input_shapes[0][1:]

    @cached_property
    def result(self) -> tuple[int, ...]:
        return shape_of(self.layer.output)[1:]

    @property
    def cell(self) -> int:
        return self.image[2] // self.groups

    @property
    def group_outputs(self) -> int:
        return self.result[2] // self.groups

    def tilings(self) -> Iterator["Tiling"]:
        height, width, _ = self.result
        sizes = [(rows, width) for rows in lengths(height)]
        sizes += [(1, columns) for columns in lengths(width) if columns < width]
        for (rows, columns), prefetches in itertools.product(sizes, (True, False)):
            yield Tiling(self, rows, columns, prefetches)


def lengths(size: int, multiple: int = 1) -> list[int]:
    """Useful lengths for the tiles of an axis, from the longest."""
    wanted = (ceil_div(size, parts * multiple) * multiple for parts in (*_PARTS, size))
    return sorted({min(length, size) for length in wanted}, reverse=True)


def separate_groups(channels: int) -> list[int]:
    """How many groups may be made of channels that do not depend on each other."""
    return [groups for groups in range(1, channels + 1) if channels % groups == 0]


@dataclass(frozen=True)
class Tiling:
    work: Work
    rows: int
    columns: int
    prefetches: bool

    def reach(self, axis: int, outputs: int) -> int:
        return (outputs - 1) * self.work.op.strides[axis] + self.work.op.span(axis)

    @property
    def pitch(self) -> int:
        return self.reach(1, self.columns) * self.work.cell

    @property
    def is_staged(self) -> bool:
        """A narrower last tile would arrive with another pitch, so it too is copied."""
        work = self.work
        return work.is_flipped or max(work.op.pads) > 0 or work.result[1] % self.columns > 0

    @cached_property
    def _pieces(self) -> tuple[list[tuple[int, int]], ...]:
        """For rows, columns and channels: each length of tile, and how many have it."""
        work = self.work
        cuts = (work.result[0], self.rows), (work.result[1], self.columns)
        return tuple(
            [(n, count) for n, count in ((step, size // step), (size % step, 1)) if n]
            for size, step in (*cuts, (work.group_outputs, work.slice))
        )

    @property
    def shapes(self) -> Iterator[tuple[int, ...]]:
        """The rows, columns and channels of each kind of tile."""
        return itertools.product(*([n for n, _ in each] for each in self._pieces))

    @cached_property
    def _counts(self) -> tuple[int, int, int]:
        """How often input is fetched, weights are fetched, and output is stored."""
        down, across, slices = (sum(count for _, count in each) for each in self._pieces)
        inputs, groups = down * across * self.work.groups, self.work.groups
        return inputs, 1 if groups == slices == 1 else inputs * slices, inputs * slices

    @cached_property
    def _places(self) -> tuple[L1, int, dict[str, Field]]:
        work, weights, l1 = self.work, self.work.weights, L1()
        twice = [self.prefetches and count > 1 for count in self._counts]
        table, scratch = l1.take(work.table_bytes), l1.take(work.scratch_bytes)
        staged = self.reach(0, self.rows) * self.pitch
        if self.is_staged:
            height, width = self._inside(self.rows, self.columns)
            inputs = l1.take(height * width * work.cell), l1.take(staged)
        else:
            inputs = l1.pair(staged, twice[0])
        if weights.expanded:
            filters = l1.take(weights.stored), l1.take(weights.expanded)
        else:
            filters = l1.pair(0 if weights.stay_in_l2 else weights.stored, twice[1])
        outputs = l1.pair(self.rows * self.columns * work.slice * work.op.bits // 8, twice[2])
        pairs = {"input_at": inputs, "weights_at": filters, "output_at": outputs}
        return l1, scratch, {"table_at": table} | {k: pair_field(v) for k, v in pairs.items()}

    @property
    def l1_bytes(self) -> int:
        return self._places[0].size

    @property
    def scratch_at(self) -> int:
        return self._places[1]

    def _inside(self, rows: int, columns: int) -> tuple[int, int]:
        height, width, _ = self.work.image
        return min(self.reach(0, rows), height), min(self.reach(1, columns), width)

    def _fetch_cycles(self, rows: int, columns: int) -> int:
        work, (height, width) = self.work, self._inside(rows, columns)
        if work.groups == 1:
            return dma_cycles(width * work.cell, height)
        starts = height if width < work.image[1] else 0
        return dma_cycles(work.cell, height * width) + starts * _STAGE_ROW_CYCLES

    def _stage_cycles(self, rows: int, columns: int) -> float:
        if not self.is_staged:
            return 0
        height, cores = self.reach(0, rows), self.work.cores
        words = height * self.reach(1, columns) * self.work.cell / 4
        calls = ceil_div(height, cores) + (cores > 1)
        return _STAGE_CYCLES + calls * _STAGE_ROW_CYCLES + words * _STAGE_WORD_CYCLES / cores

    @cached_property
    def cycles(self) -> int:
        work, weights, (inputs, loads, tiles) = self.work, self.work.weights, self._counts
        filters = 0 if weights.stay_in_l2 else dma_cycles(weights.stored)
        total = float(LAYER_CYCLES + loads * weights.expand_cycles)
        ends = 0.0
        for (rows, a), (columns, b), (channels, c) in itertools.product(*self._pieces):
            pixel = channels * work.op.bits // 8
            is_whole = channels == work.result[2]
            store = dma_cycles(
                *((rows * columns * pixel,) if is_whole else (pixel, rows * columns))
            )
            fetch = self._fetch_cycles(rows, columns)
            ends = ends or fetch + filters + store
            moving = store + (fetch * (inputs - 1) + filters * (loads - 1)) / tiles
            busy = work.tile_cycles(rows, columns, channels)
            tile = max(busy, moving) if self.prefetches else busy + moving + _TILE_CYCLES / 4
            tile += _TILE_CYCLES + self._stage_cycles(rows, columns) * inputs / tiles
            total += a * b * c * work.groups * tile
        return round(total + ends)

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
            "input_channels": work.image[2],
            "output_bytes": op.bits // 8,
            "groups": work.groups,
            "group_outputs": work.group_outputs,
            "slice": work.slice,
            "cell": work.cell,
            "pitch": self.pitch,
            "is_staged": int(self.is_staged),
            "fill": _repeated(fill),
            "flip": _repeated(-128) if work.is_flipped else None,
            "slice_weight_bytes": work.weights.stored,
            "group_weight_bytes": None if weights is None else weights[0].nbytes,
            "table_bytes": None if table is None else table.nbytes,
            "prefetches": int(self.prefetches),
            "weights_stay": int(work.weights.stay_in_l2) or None,
            **self._places[2],
        }


def _repeated(byte: int) -> int:
    """A word of four such bytes."""
    return int.from_bytes(bytes([byte % 256] * 4), signed=True)


def run_tiles(ctx: EmitContext, module: str, fields: dict[str, Field]) -> str:
    name = ctx.define(module, fields)
    return f"capsc_cl_tiles_run(team, &{name}.tiles, sizeof {name});"
