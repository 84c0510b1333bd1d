"""Armv7E-M and Armv8-M DSP kernels, written in assembly for the sizes of each layer."""

import onnx_ir as ir

from capsc.backends.api import ANY_WIDTH, Kernel, Variants
from capsc.backends.arm.dsp import general, loop_dense, loop_nest, state_filter
from capsc.backends.arm.dsp.add import add, add_in_loop
from capsc.backends.arm.dsp.conv import conv
from capsc.backends.arm.dsp.depthwise import depthwise
from capsc.backends.arm.dsp.depthwise_direct import depthwise_direct
from capsc.backends.arm.dsp.pool import pool
from capsc.backends.arm.dsp.recurrent import keep_weights_in_ram, recurrent
from capsc.backends.arm.dsp.routing import routing
from capsc.backends.arm.dsp.squash import squash
from capsc.backends.common.pools import POOLS
from capsc.backends.emit.program import Templates
from capsc.backends.portable import Portable
from capsc.ir.ops import QAdd, QConv, QRecurrent, QRouting, QSquash
from capsc.ir.plan import Layer


class Dsp(Portable):
    def kernels(self) -> list[Kernel]:
        in_loops = [
            Kernel("dsp.loop_add", [QAdd], add_in_loop, ANY_WIDTH),
            Kernel("dsp.loop_dense", [QConv], loop_dense.dense, ANY_WIDTH),
        ]
        return [
            *(in_loops if self.in_loop and self._is_small_core else []),
            *general.KERNELS,
            state_filter.KERNEL,
            loop_nest.kernel(self.target.dual_issue),
            Kernel("dsp.add", [QAdd], add, ANY_WIDTH),
            Kernel("dsp.conv", [QConv], self._conv),
            Kernel("dsp.conv16", [QConv], self._conv, [16]),
            Kernel("dsp.pool", POOLS, pool, ANY_WIDTH),
            Kernel("dsp.recurrent", [QRecurrent], recurrent, ANY_WIDTH),
            Kernel("dsp.routing", [QRouting], routing),
            Kernel("dsp.squash", [QSquash], squash, [16]),
            *super().kernels(),
        ]

    def legalize(self, integer: ir.Model, arena_goal: int | None) -> None:
        """The larger cores have a data cache, and a user who sets a goal has no RAM to spare."""
        super().legalize(integer, arena_goal)
        if arena_goal is None and self._is_small_core:
            keep_weights_in_ram(integer)

    @property
    def _is_small_core(self) -> bool:
        """Whether it issues one instruction at a time, and has no vectors and no data cache."""
        return self.target.family == "dsp" and not self.target.dual_issue

    def templates(self, calls_library: bool) -> Templates:
        return Templates((__name__, "capsc.backends.arm"))

    def _conv(self, layer: Layer, op: QConv) -> Variants:
        if op.drop:  # the depthwise kernels sum in 32 bits
            return conv(layer, op, self.target)
        return _or_direct(layer, op, depthwise(layer, op) or conv(layer, op, self.target))


def _or_direct(layer: Layer, op: QConv, packed: Variants) -> Variants:
    """A depthwise layer reads its input in place if that is quicker than any im2col."""
    return min(packed, depthwise_direct(layer, op) or packed, key=_best_cycles)


def _best_cycles(variants: Variants) -> int:
    return min(variant.cycles for variant in variants)
