"""Armv7E-M and Armv8-M DSP kernels, written in assembly for the sizes of each layer."""

from functools import partial

import onnx_ir as ir

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.arm.dsp import general, loop_dense, loop_nest, state_filter
from capsc.backends.arm.dsp.add import add, add_in_loop
from capsc.backends.arm.dsp.conv import conv
from capsc.backends.arm.dsp.dense import dense
from capsc.backends.arm.dsp.depthwise import depthwise
from capsc.backends.arm.dsp.depthwise_3x3 import depthwise_3x3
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
        target = self.target
        in_loops = [
            Kernel("dsp.loop_add", [QAdd], partial(add_in_loop, target=target), ANY_WIDTH),
            Kernel("dsp.loop_dense", [QConv], loop_dense.dense, ANY_WIDTH),
        ]
        return [
            *(in_loops if self.in_loop and self._is_small_core else []),
            *general.KERNELS,
            state_filter.KERNEL,
            loop_nest.kernel(self.target.dual_issue),
            Kernel("dsp.add", [QAdd], partial(add, target=target), ANY_WIDTH),
            Kernel("dsp.dense", [QConv], partial(dense, target=target)),
            Kernel("dsp.conv", [QConv], self._conv),
            Kernel("dsp.conv16", [QConv], self._conv, [16]),
            Kernel("dsp.pool", POOLS, partial(pool, target=target), ANY_WIDTH),
            Kernel("dsp.recurrent", [QRecurrent], recurrent, ANY_WIDTH),
            Kernel("dsp.routing", [QRouting], partial(routing, target=target)),
            Kernel("dsp.squash", [QSquash], partial(squash, target=target), [16]),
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
        packed = depthwise(layer, op, self.target) or conv(layer, op, self.target)
        direct = depthwise_direct(layer, op, self.target)
        # A packed variant that is no quicker would be a poor way to save a row of scratch.
        if direct and not _is_ever_quicker(packed, direct[0]):
            packed = []
        return [*direct, *packed, *depthwise_3x3(layer, op, self.target)]


def _is_ever_quicker(variants: Variants, other: Variant) -> bool:
    """Whether one of them beats it, either with flash that waits or without."""
    return any(
        each.cycles < other.cycles
        or each.cycles - each.stall_cycles < other.cycles - other.stall_cycles
        for each in variants
    )
