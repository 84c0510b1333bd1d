"""Convolution, depthwise and dense layers on int16 inputs, with the tiles of `conv`."""

from dataclasses import dataclass

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp import product_16bit
from capsc.backends.riscv.pulp.conv import EXTRA_WORDS, Product, tiled
from capsc.backends.riscv.pulp.memory import ceil_div
from capsc.backends.riscv.pulp.product import BLOCK, WindowLoops
from capsc.backends.riscv.pulp.tiles import Weights
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster

_UNPACK_CYCLES, _MASK_CYCLES = 7, 4
"""For a block's two words of weights: six shifts and a stall if they are int8, or, if depthwise,
two instructions each to part their halves."""
_LONG_DOT_CYCLES = 4
"""Where bits are dropped: the dot product, a shift and two adds."""
_JOIN_CYCLES = 8
"""There too, for each result: two to clear its sums, and six to join them and add the bias."""


def conv(chip: Cluster, layer: Layer, op: QConv) -> Variants:
    product = _Product(op, chip.cores)
    if op.drop and product.words > product_16bit.LONGEST_WINDOW:
        return []
    return tiled(chip, layer, product)


@dataclass(frozen=True)
class _Product(Product):
    @property
    def _weight_words(self) -> int:
        """A block's words of weights for each word of the window."""
        return BLOCK if self.op.weight_bits == 16 and not self.op.is_depthwise else BLOCK // 2

    @property
    def block_bytes(self) -> int:
        return 4 * (self._weight_words * self.words + EXTRA_WORDS)

    def weights(self, channels: int) -> Weights:
        return Weights(ceil_div(channels, BLOCK) * self.block_bytes, in_l2=self.weights_in_l2)

    def stored(self, filters: Array) -> Array:
        if self.op.is_depthwise:
            filters = filters[..., 0].astype("<i2")
        elif self.op.weight_bits == 8:
            filters = filters.reshape(*filters.shape[:3], 2, 2, 2).swapaxes(4, 5)
        return np.ascontiguousarray(filters, filters.dtype.newbyteorder("<")).view(np.int8)

    def word_cycles(self, pixels: int) -> int:
        op, weights = self.op, self._weight_words + self._weight_words * self.l2_load_cycles
        weights += _MASK_CYCLES if op.is_depthwise else _UNPACK_CYCLES * (op.weight_bits == 8)
        inputs = 2 if op.is_depthwise else 1
        if op.drop:
            return pixels * (weights + inputs + BLOCK * _LONG_DOT_CYCLES)
        return weights + pixels * (inputs + BLOCK)

    def block_cycles(self, pixels: int) -> int:
        return super().block_cycles(pixels) + _JOIN_CYCLES * BLOCK * pixels * (self.op.drop > 0)

    def multiply(self, loops: WindowLoops, pixels: int, channels: int) -> str:
        return product_16bit.multiply(self.op, loops, pixels, channels)

    def functions(self, ctx: EmitContext) -> dict[str, Field]:
        ctx.use("cl_conv_16bit")
        return {"compute": "capsc_cl_conv_compute_16bit"}
