"""Convolution, depthwise and dense layers, through runtime_c/pulp/capsc_cl_conv.h."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp.memory import ceil_div, fastest_variant
from capsc.backends.riscv.pulp.product import (
    BLOCK,
    LONGEST_UNROLLED,
    WindowLoops,
    depthwise_bytes,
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

EXTRA_WORDS = 2 * BLOCK
"""The words in a block beside its weights: a bias and a multiplier for each channel."""
_CALL_CYCLES = 190
"""An allowance for the C that fills a `capsc_cl_product`, and for saving registers."""
_GROUP_CYCLES, _BLOCK_CYCLES = 40, 20
"""About the instructions that find the windows of a group of pixels, and that step to a block."""
_OUTPUT_CYCLES = 10
"""Loading a bias, a shift, a 5-cycle `mulh`, the rounding, the clip and a store."""
_UNPACK_CYCLES = 5
"""For a word of 4-bit filters: six instructions that unpack, less two loads, and a stall."""
_L2_LOAD_CYCLES = 12
"""A load, and L2's latency of 11."""
_EXPAND_CYCLES, _EXPAND_BLOCK_CYCLES, _EXPAND_TAP_CYCLES = 250, 40, 14
"""Allowances for `capsc_cl_conv_expand_depthwise`: the call and its barrier, copying a block's
biases and multipliers, and a load, four masks and four stores for each tap."""


@dataclass(frozen=True)
class Split:
    """How the cores share a tile: in units of some pixels, of one block or of all blocks."""

    by_channels: bool
    unit_pixels: int

    def calls(self, blocks: int, pixels: int, core: int, cores: int) -> Iterator[tuple[int, int]]:
        """The blocks and pixels of each product that a core takes. See `capsc_cl_conv_compute`."""
        units = ceil_div(pixels, self.unit_pixels)
        count = units * blocks if self.by_channels else units
        at, end = count * core // cores, count * (core + 1) // cores
        while at < end:
            first = at % units
            last = min(units, first + end - at)
            whole = (end - at) // units if last - first == units else 1
            share = min(last * self.unit_pixels, pixels) - first * self.unit_pixels
            yield whole if self.by_channels else blocks, share
            at += whole * (last - first)


@dataclass(frozen=True)
class Product:
    """The layer as a product of blocks of filters with windows, which are runs of words."""

    op: QConv
    cores: int
    weights_in_l2: bool = False

    @cached_property
    def filters(self) -> Array:
        """[outputs, runs, words, values in a word]. A depthwise layer has one weight a tap."""
        weights, lanes = self.op.weights, 4 // self.op.input_dtype.itemsize
        runs = weights.shape[1] * (weights.shape[2] if self._by_taps else 1)
        flat = weights.reshape(len(weights), runs, -1)
        return np.pad(flat, [(0, 0), (0, 0), (0, -flat.shape[2] % lanes)]).reshape(
            *flat.shape[:2], -1, lanes
        )

    @property
    def _by_taps(self) -> bool:
        """Whether each tap is a run of its own. If not, a row of the window is one run."""
        return self.op.is_depthwise or self.op.dilations[1] > 1

    @cached_property
    def words(self) -> int:
        """The words of input in one window."""
        return int(self.filters[0, ..., 0].size)

    @property
    def block_bytes(self) -> int:
        """The bytes of a block in L1, as a multiply routine reads it."""
        is_4_bit = self.op.weight_bits == 4 and not self.op.is_depthwise
        return 4 * ((BLOCK >> is_4_bit) * self.words + EXTRA_WORDS)

    def weights(self, channels: int) -> Weights:
        blocks = ceil_div(channels, BLOCK)
        if not self.op.is_depthwise:
            return Weights(blocks * self.block_bytes, in_l2=self.weights_in_l2)
        block_cycles = _EXPAND_BLOCK_CYCLES + _EXPAND_TAP_CYCLES * self.words
        cycles = _EXPAND_CYCLES + ceil_div(blocks, self.cores) * block_cycles
        return Weights(4 * blocks * (self.words + EXTRA_WORDS), blocks * self.block_bytes, cycles)

    def window_loops(self, pitch: int, pixel_bytes: int) -> WindowLoops:
        op, (_, runs, words, _) = self.op, self.filters.shape
        taps, rows = runs // op.window[0], op.window[0]
        levels = (words, 4), (taps, op.dilations[1] * pixel_bytes), (rows, op.dilations[0] * pitch)
        return WindowLoops(
            tuple(each for each in levels if each[0] > 1), op.strides[1] * pixel_bytes
        )

    def packed(self, groups: int) -> Array:
        """The weights as capsc_cl_conv.h lays them out: one row of bytes for each group."""
        op = self.op

        def in_blocks(array: Array) -> Array:
            grouped = array.reshape(groups, len(op.weights) // groups, -1)
            padded = np.pad(grouped, [(0, 0), (0, -grouped.shape[1] % BLOCK), (0, 0)])
            return padded.reshape(groups, -1, BLOCK, grouped.shape[2])

        blocks = in_blocks(self.filters)
        filters = self.stored(blocks.reshape(*blocks.shape[:3], self.words, -1).swapaxes(2, 3))
        multipliers = np.broadcast_to(op.multiplier, len(op.weights)) << doubles_multipliers(op)
        bias, factors = (in_blocks(each.astype("<i4"))[..., 0] for each in (op.bias, multipliers))
        parts = bias.view(np.int8), filters.reshape(*bias.shape[:2], -1), factors.view(np.int8)
        return np.concatenate(parts, 2).reshape(groups, -1)

    def stored(self, filters: Array) -> Array:
        """The bytes of weights that come as [groups, blocks, words, channels, values in a word]."""
        if self.op.is_depthwise:
            return filters[..., 0]
        if self.op.weight_bits == 4:
            return np.asarray(filters[..., ::2, :] & 15 | filters[..., 1::2, :] << 4)
        return filters

    def multiply(self, loops: WindowLoops, pixels: int, channels: int) -> str:
        """The assembly for groups of so many pixels, and so many channels of each block."""
        return multiply(self.op, loops, pixels, channels)

    def functions(self, ctx: EmitContext) -> dict[str, Field]:
        """The fields of a `capsc_cl_tiles` that name C functions."""
        expand = "capsc_cl_conv_expand_depthwise" if self.op.is_depthwise else None
        return {"compute": "capsc_cl_conv_compute", "expand": expand}

    @property
    def l2_load_cycles(self) -> int:
        """What each load of weights takes more."""
        return _L2_LOAD_CYCLES * self.weights_in_l2

    def word_cycles(self, pixels: int) -> int:
        """The time for one word of those pixels' windows through a block of filters."""
        loads, dot_products = BLOCK + pixels, BLOCK * pixels
        unpacks = self.op.weight_bits == 4 and not self.op.is_depthwise
        return loads + dot_products + unpacks * _UNPACK_CYCLES + BLOCK * self.l2_load_cycles

    def block_cycles(self, pixels: int) -> int:
        """The time for one block of filters at one pixel, or at four."""
        (_, runs, words, _), word = self.filters.shape, self.word_cycles(pixels)
        # Each run sets up a hardware loop, in about 4 cycles, and then moves each pixel's pointer.
        loops = runs * (4 + pixels) if words > LONGEST_UNROLLED else pixels
        return int(_BLOCK_CYCLES + self.words * word + loops + _OUTPUT_CYCLES * BLOCK * pixels)

    @cached_property
    def _costs(self) -> tuple[int, int]:
        return self.block_cycles(BLOCK), self.block_cycles(1)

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

    candidates = (False, BLOCK), (False, 1), (False, columns), (True, BLOCK), (True, 1)
    timed = ((cycles(split), split) for split in itertools.starmap(Split, candidates))
    return min(timed, key=lambda each: each[0])


def _tilings(layer: Layer, product: Product) -> Iterator[Tiling]:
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
    """Which groups of pixels, of 1 and of 4, any core meets. Only those get a routine."""
    cores = tiling.work.cores
    shares = {
        pixels
        for (rows, columns, channels), core in itertools.product(tiling.shapes, range(cores))
        for _, pixels in split.calls(ceil_div(channels, BLOCK), rows * columns, core, cores)
    }
    return {1 for n in shares if n % BLOCK} | {BLOCK for n in shares if n >= BLOCK}


def _emit(product: Product, ctx: EmitContext, tiling: Tiling) -> str:
    work, op = tiling.work, product.op
    _, split = product.split(tiling.rows, tiling.columns, work.slice)
    weights, loops = (
        product.packed(work.groups),
        product.window_loops(tiling.pitch, work.pixel_bytes),
    )
    tiles = tiling.fields(ctx, "", op.input_zero_point, weights, None) | product.functions(ctx)

    group_sizes = _group_sizes(tiling, split)

    def routines(channels: int) -> Field:
        """The routines for one pixel and for four, for blocks that have so many channels."""
        if not channels:
            return None
        symbols = (
            ctx.routine(
                f"multiply_{channels}x{n}",
                "capsc_cl_multiply_fn",
                product.multiply(loops, n, channels),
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
        "unit_pixels": split.unit_pixels,
        "block_bytes": product.block_bytes,
        "depthwise_bytes": depthwise_bytes(op),
    }
    return run_tiles(ctx, "cl_conv", fields)


def conv(chip: Cluster, layer: Layer, op: QConv) -> Variants:
    return tiled(chip, layer, Product(op, chip.cores))


def tiled(chip: Cluster, layer: Layer, product: Product) -> Variants:
    """The fastest tiling. The weights stay in L2 only if nothing else fits."""
    tilings = list(_tilings(layer, product))
    if not product.op.is_depthwise and all(each.l1_bytes > chip.l1_free for each in tilings):
        product = replace(product, weights_in_l2=True)
        tilings = list(_tilings(layer, product))
    return fastest_variant(chip, layer, tilings, functools.partial(_emit, product))
