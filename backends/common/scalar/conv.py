"""Convolution and dense layers."""

from dataclasses import replace
from functools import cache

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
        paired = _Conv(core, flash, Im2col(layer, op, widens=True, column_multiple=2), allowance)
        if paired.is_affordable():
            variants += [replace(v, id=f"pairs_{v.id}") for v in paired.buffered()]
    return variants


class _Conv:
    """One layer's kernel. It multiplies pairs if its im2col buffer is widened."""

    def __init__(self, core: Core, flash: Flash, im2col: Im2col, allowance: float) -> None:
        self.core, self.flash, self.im2col, self.allowance = core, flash, im2col, allowance
        self.excess = int(is_excess(self._weights()).sum()) if im2col.widens else 0
        product = Product(
            pixels=-(-im2col.output_width // im2col.phases),
            rows=im2col.layer.steps * im2col.phases * im2col.groups,
            filters=im2col.outputs,
            steps=im2col.depth // (1 + im2col.widens),
            weight_bits=im2col.op.weight_bits,
            is_paired=im2col.widens,
            excess=self.excess / len(im2col.op.weights),
        )
        self.tile: Tile = best_tile(core, product, flash, allowance)

    def is_affordable(self) -> bool:
        """Whether pairs take little more memory than single values."""
        im2col, weights = self.im2col, self.im2col.op.weights
        padding = (len(weights) * im2col.depth - weights.size) * im2col.op.weight_bits // 8
        allowed = max(self.allowance / 2, _MOST_EXTRA_SHARE * weights.size)
        is_wide_dense = im2col.output_width == 1 and im2col.size(1) > _MOST_DENSE_SCRATCH
        return padding + 4 * self.excess <= allowed and not is_wide_dense

    def in_place(self) -> Variants:
        def routine() -> tuple[Routine, Array]:
            counts = {self.im2col.output_width}
            return multiply(self.im2col, self.tile, counts, in_place=True), self._packed()[0]

        return self.im2col.in_place(self._cycles(self.im2col.output_width), routine)

    def buffered(self) -> Variants:
        im2col = self.im2col

        def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
            product = multiply(im2col, self.tile, set(im2col.counts(chunk)), in_place=False)
            return pack(im2col).define(ctx, "pack"), product.define(ctx, "multiply"), self._packed()

        return im2col.kernel(pack_cycles(self.core, im2col), cache(self._cycles), routines)

    def _cycles(self, pixels: int) -> float:
        return self.tile.row_cycles(pixels, self.flash)

    def _weights(self) -> Array:
        return self.im2col.filters(channel_order(self.im2col))

    def _packed(self) -> list[Array]:
        """For each group of the convolution, all of one length."""
        op = self.im2col.op
        parts = (self._weights(), op.bias, Finish(op).multipliers)
        split = zip(*(np.split(part, self.im2col.groups) for part in parts), strict=True)
        groups = [packed(self.tile, Filters(*each)) for each in split]
        longest = max(map(len, groups))
        return [np.pad(each, (0, longest - len(each))) for each in groups]
