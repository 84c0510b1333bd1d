"""Armv7E-M and Armv8-M DSP kernels, written in assembly for the sizes of each layer."""

from capsc.backends.api import Kernel, KernelTable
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


def kernels(target: Target) -> KernelTable:
    def any_conv(layer: Layer, op: QConv) -> Kernel:
        staged = depthwise(layer, op) or conv(layer, op, target.dual_issue)
        return min(staged, depthwise_direct(layer, op) or staged, key=_best_cycles)

    return {
        **general.KERNELS,
        QConv: any_conv,
        QAdd: add,
        **dict.fromkeys(POOLS, pool),
        QRouting: routing,
        QSquash: squash,
    }


def _best_cycles(kernel: Kernel) -> int:
    return min(way.cycles for way in kernel.options)
