"""Armv7E-M and Armv8-M DSP kernels, written in assembly for the sizes of each layer."""

from capsc.backends.api import Kernel, Variants
from capsc.backends.arm.dsp import general
from capsc.backends.arm.dsp.add import add
from capsc.backends.arm.dsp.conv import conv
from capsc.backends.arm.dsp.depthwise import depthwise
from capsc.backends.arm.dsp.depthwise_direct import depthwise_direct
from capsc.backends.arm.dsp.pool import pool
from capsc.backends.arm.dsp.routing import routing
from capsc.backends.arm.dsp.squash import squash
from capsc.backends.common.pools import POOLS
from capsc.ir.ops import QAdd, QConv, QRouting, QSquash
from capsc.ir.plan import Layer
from capsc.ir.targets import Target


def kernels(target: Target) -> list[Kernel]:
    def any_conv(layer: Layer, op: QConv) -> Variants:
        staged = depthwise(layer, op) or conv(layer, op, target.dual_issue)
        return min(staged, depthwise_direct(layer, op) or staged, key=_best_cycles)

    return [
        *general.KERNELS,
        Kernel("dsp.add", [QAdd], add),
        Kernel("dsp.conv", [QConv], any_conv),
        Kernel("dsp.pool", POOLS, pool),
        Kernel("dsp.routing", [QRouting], routing),
        Kernel("dsp.squash", [QSquash], squash, [16]),
    ]


def _best_cycles(variants: Variants) -> int:
    return min(variant.cycles for variant in variants)
