"""Convolution, depthwise and dense layers, through runtime_c/pulp/capsc_cl_conv.h."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp.memory import ceil_div, fastest_kernel
from capsc.backends.riscv.pulp.product import (
    BLOCK,
    LONGEST_UNROLLED,
    Walk,
    doubles_multipliers,
    multiply,
)
from capsc.backends.riscv.pulp.tiles import (
    Tiling,
    Weights,
    Work,
    lengths,
    run_tiles,
    separate_groups,
)
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster

_EXTRA_WORDS = 2 * BLOCK
"""A block's biases and multipliers."""
_CALL_CYCLES, _GROUP_CYCLES, _BLOCK_CYCLES = 190, 40, 20
_L2_LOAD_CYCLES = 12


@dataclass(frozen=True)
class Split:
    """How the cores share a tile: in units of `grain` pixels, of one block or of all."""

    by_channels: bool
    grain: int

    def calls(self, blocks: int, pixels: int, core: int, cores: int) -> Iterator[tuple[int, int]]:
        """The blocks and pixels of each product that a core takes. See `capsc_cl_conv_compute`."""
        units = ceil_div(pixels, self.grain)
        count = units * blocks if self.by_channels else units
        at, end = count * core // cores, count * (core + 1) // cores
        while at < end:
            first = at % units
            last = min(units, first + end - at)
            whole = (end - at) // units if last - first == units else 1
            share = min(last * self.grain, pixels) - first * self.grain
            yield whole if self.by_channels else blocks, share
            at += whole * (last - first)


@dataclass(frozen=True)
class _Product:
    """The layer as a product of blocks of filters with windows, which are runs of words."""

    op: QConv
    cores: int
    stay_in_l2: bool = False

    @cached_property
    def filters(self) -> Array:
        """[outputs, runs, words, 4]. A depthwise layer has one weight for each tap."""
        weights = self.op.weights
        runs = weights.shape[1] * (weights.shape[2] if self._by_taps else 1)
        flat = weights.reshape(len(weights), runs, -1)
        return np.pad(flat, [(0, 0), (0, 0), (0, -flat.shape[2] % 4)]).reshape(
            *flat.shape[:2], -1, 4
        )

    @property
    def _by_taps(self) -> bool:
        return self.op.is_depthwise or self.op.dilations[1] > 1

    @cached_property
    def words(self) -> int:
        return self.filters.size // len(self.filters) // 4

    @property
    def block_bytes(self) -> int:
        """As the product reads a block."""
        is_packed = self.op.weight_bits == 4 and not self.op.is_depthwise
        return 4 * ((BLOCK >> is_packed) * self.words + _EXTRA_WORDS)

    def weights(self, channels: int) -> Weights:
        blocks = ceil_div(channels, BLOCK)
        if not self.op.is_depthwise:
            return Weights(blocks * self.block_bytes, stay_in_l2=self.stay_in_l2)
        cycles = 250 + ceil_div(blocks, self.cores) * (40 + 14 * self.words)
        return Weights(4 * blocks * (self.words + _EXTRA_WORDS), blocks * self.block_bytes, cycles)

    def walk(self, pitch: int, cell: int) -> Walk:
        op, (_, runs, words, _) = self.op, self.filters.shape
        taps, rows = runs // op.window[0], op.window[0]
        levels = (words, 4), (taps, op.dilations[1] * cell), (rows, op.dilations[0] * pitch)
        return Walk(tuple(each for each in levels if each[0] > 1), op.strides[1] * cell)

    def packed(self, groups: int) -> Array:
        """Bytes: [groups, blocks of each]."""
        op = self.op

        def in_blocks(array: Array) -> Array:
            grouped = array.reshape(groups, len(op.weights) // groups, -1)
            padded = np.pad(grouped, [(0, 0), (0, -grouped.shape[1] % BLOCK), (0, 0)])
            return padded.reshape(groups, -1, BLOCK, grouped.shape[2])

        filters = in_blocks(self.filters).reshape(groups, -1, BLOCK, self.words, 4).swapaxes(2, 3)
        if op.is_depthwise:
            filters = filters[..., 0]
        elif op.weight_bits == 4:
            filters = filters[..., ::2, :] & 15 | filters[..., 1::2, :] << 4
        multipliers = np.broadcast_to(op.multiplier, len(op.weights)) << doubles_multipliers(op)
        bias, factors = (in_blocks(each.astype("<i4"))[..., 0] for each in (op.bias, multipliers))
        parts = bias.view(np.int8), filters.reshape(*bias.shape[:2], -1), factors.view(np.int8)
        return np.concatenate(parts, 2).reshape(groups, -1)

    def _block_cycles(self, pixels: int) -> int:
        """For one pixel or for four."""
        op, (_, runs, words, _) = self.op, self.filters.shape
        word = 4 + 5 * pixels + (op.weight_bits == 4 and not op.is_depthwise) * 5
        word += self.stay_in_l2 * BLOCK * _L2_LOAD_CYCLES
        loops = runs * (4 + pixels) if words > LONGEST_UNROLLED else pixels
        return int(_BLOCK_CYCLES + self.words * word + loops + 10 * BLOCK * pixels)

    @cached_property
    def _costs(self) -> tuple[int, int]:
        return self._block_cycles(BLOCK), self._block_cycles(1)

    def split(self, rows: int, columns: int, channels: int) -> tuple[int, Split]:
        """The fastest way to share a tile, by pixels, by rows or by channels, and its cycles."""
        return _split(rows, columns, ceil_div(channels, BLOCK), self.cores, self._costs)


@functools.lru_cache(1 << 12)
def _split(
    rows: int, columns: int, blocks: int, cores: int, costs: tuple[int, int]
) -> tuple[int, Split]:
    def call_cycles(blocks: int, pixels: int) -> int:
        counts = divmod(pixels, BLOCK)
        steps = (n * (_GROUP_CYCLES + blocks * cost) for n, cost in zip(counts, costs, strict=True))
        return _CALL_CYCLES + sum(steps)

    def cycles(split: Split) -> int:
        shares = (split.calls(blocks, rows * columns, core, cores) for core in range(cores))
        return max(sum(itertools.starmap(call_cycles, calls)) for calls in shares)

    grains = (False, BLOCK), (False, 1), (False, columns), (True, BLOCK), (True, 1)
    timed = ((cycles(split), split) for split in itertools.starmap(Split, grains))
    return min(timed, key=lambda each: each[0])


def _tilings(layer: Layer, product: _Product) -> Iterator[Tiling]:
    op, outputs = product.op, len(product.op.weights)
    if op.is_depthwise:
        cuts = [(groups, outputs // groups) for groups in separate_groups(outputs)]
    else:
        size = outputs // op.groups
        steps = {*lengths(size, BLOCK), *lengths(size, BLOCK * product.cores)}
        cuts = [(op.groups, step) for step in sorted(steps, reverse=True)]
    for groups, channels in cuts:
        yield from Work(
            layer,
            op,
            product.cores,
            groups,
            channels,
            lambda *tile: product.split(*tile)[0],
            product.weights(channels),
        ).tilings()


def _group_sizes(tiling: Tiling, split: Split) -> set[int]:
    """How many pixels some core takes at a time, in some tile. No other routine is written."""
    cores = tiling.work.cores
    shares = {
        pixels
        for (rows, columns, channels), core in itertools.product(tiling.shapes, range(cores))
        for _, pixels in split.calls(ceil_div(channels, BLOCK), rows * columns, core, cores)
    }
    return {1 for n in shares if n % BLOCK} | {BLOCK for n in shares if n >= BLOCK}


def _emit(ctx: EmitContext, tiling: Tiling) -> str:
    work, op = tiling.work, tiling.work.op
    assert isinstance(op, QConv)
    product = _Product(op, work.cores, work.weights.stay_in_l2)
    _, split = product.split(tiling.rows, tiling.columns, work.slice)
    weights, walk = product.packed(work.groups), product.walk(tiling.pitch, work.cell)
    tiles = tiling.fields(ctx, "capsc_cl_conv_compute", op.input_zero_point, weights, None)
    if op.is_depthwise:
        tiles["expand"] = "capsc_cl_conv_expand_depthwise"

    group_sizes = _group_sizes(tiling, split)

    def routines(channels: int) -> Field:
        if not channels:
            return None
        symbols = (
            ctx.routine(
                f"multiply_{channels}x{n}", "capsc_cl_multiply_fn", multiply(op, walk, n, channels)
            )
            if n in group_sizes
            else "NULL"
            for n in (1, BLOCK)
        )
        return f"{{{', '.join(symbols)}}}"

    fields: dict[str, Field] = {
        "tiles": tiles,
        "whole": routines(BLOCK if work.group_outputs >= BLOCK else 0),
        "partial": routines(work.group_outputs % BLOCK),
        "by_channels": int(split.by_channels),
        "grain": split.grain,
        "block_bytes": product.block_bytes,
        "is_depthwise": int(op.is_depthwise),
    }
    return run_tiles(ctx, "cl_conv", fields)


def conv(chip: Cluster, layer: Layer, op: QConv) -> Variants:
    product = _Product(op, chip.cores)
    tilings = list(_tilings(layer, product))
    if not op.is_depthwise and all(each.l1_bytes > chip.l1_free for each in tilings):
        tilings = list(_tilings(layer, _Product(op, chip.cores, stay_in_l2=True)))
    return fastest_kernel(chip, layer, tilings, _emit)
