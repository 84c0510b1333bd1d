"""Convolution and dense layers."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.common.flash import Flash
from capsc.backends.common.im2col import Im2col
from capsc.backends.common.routine import Routine
from capsc.backends.common.scalar.core import Core
from capsc.backends.common.scalar.multiply import multiply
from capsc.backends.common.scalar.pack import channel_order, pack, pack_cycles
from capsc.backends.common.scalar.source import Finish
from capsc.backends.common.scalar.tiles import Product, Tile, best_tile
from capsc.backends.common.scalar.weights import Filters, is_excess, packed
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_MOST_DENSE_SCRATCH = 2048
"""A dense layer gains little from pairs, so a wide one keeps no copy of its input."""
_MOST_EXTRA_SHARE = 0.04
"""The flash that padding and excess weights may add to a layer's weights. A small layer may take
half as much as it may for code."""


def conv(core: Core, flash: Flash, layer: Layer, op: QConv, allowance: float) -> Variants:
    """`allowance` is in bytes of code."""
    plain = _Conv(core, flash, Im2col(layer, op), allowance)
    variants = plain.in_place() if op.is_pointwise else plain.buffered()
    if plain.im2col.input_bytes == 1:
        paired = replace(plain, im2col=Im2col(layer, op, widens=True, column_multiple=2))
        if paired.is_affordable():
            variants += [replace(v, id=f"pairs_{v.id}") for v in paired.buffered()]
    return variants


@dataclass(frozen=True)
class _Conv:
    """One layer's kernel. It multiplies pairs if its im2col buffer is widened."""

    core: Core
    flash: Flash
    im2col: Im2col
    allowance: float

    @cached_property
    def weights(self) -> Array:
        return self.im2col.filters(channel_order(self.im2col))

    @cached_property
    def excess(self) -> int:
        """The weights that are too large for a pair."""
        return int(is_excess(self.weights).sum()) if self.im2col.widens else 0

    def is_affordable(self) -> bool:
        """Whether pairs take little more memory than single values."""
        im2col, op = self.im2col, self.im2col.op
        padding = (self.weights.size - op.weights.size) * op.weight_bits // 8
        allowed = max(self.allowance / 2, _MOST_EXTRA_SHARE * op.weights.size * op.weight_bits / 8)
        is_wide_dense = im2col.output_width == 1 and im2col.size(1) > _MOST_DENSE_SCRATCH
        return padding + 4 * self.excess <= allowed and not is_wide_dense

    def in_place(self) -> Variants:
        width = self.im2col.output_width
        tile = self._best_tile(width)

        def routine() -> tuple[Routine, Array]:
            return multiply(self.im2col, tile, {width}, in_place=True), self._packed(tile)[0]

        return self.im2col.in_place(tile.row_cycles(width, self.flash), routine)

    def buffered(self) -> Variants:
        """The smallest buffer gets a tile of its own, with more filters for its few pixels."""
        chunks = self.im2col.chunks
        variants = self._buffered(self._best_tile(max(chunks)))
        if len(chunks) > 1:
            variants[0] = self._buffered(self._best_tile(chunks[0]))[0]
        return variants

    def _buffered(self, tile: Tile) -> Variants:
        im2col = self.im2col

        def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
            product = multiply(im2col, tile, set(im2col.counts(chunk)), in_place=False)
            symbols = pack(im2col).define(ctx, "pack"), product.define(ctx, "multiply")
            return *symbols, self._packed(tile)

        cycles = cache(lambda pixels: tile.row_cycles(pixels, self.flash))
        return im2col.kernel(pack_cycles(self.core, im2col), cycles, routines)

    def _best_tile(self, pixels: int) -> Tile:
        """For calls that each compute so many pixels."""
        im2col = self.im2col
        product = Product(
            pixels=pixels,
            calls=im2col.layer.steps * im2col.groups * im2col.output_width / pixels,
            filters=im2col.outputs,
            steps=im2col.depth // (1 + im2col.widens),
            weight_bits=im2col.op.weight_bits,
            is_paired=im2col.widens,
            excess=self.excess / len(self.weights),
        )
        return best_tile(self.core, product, self.flash, self.allowance)

    def _packed(self, tile: Tile) -> list[Array]:
        """For each group of the convolution, all of one length."""
        op = self.im2col.op
        parts = (self.weights, op.bias, Finish(op).multipliers)
        split = zip(*(np.split(part, self.im2col.groups) for part in parts), strict=True)
        groups = [packed(tile, Filters(*each)) for each in split]
        longest = max(map(len, groups))
        return [np.pad(each, (0, longest - len(each))) for each in groups]
