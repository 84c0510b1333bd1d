"""Armv6-M kernels, for the Cortex-M0 and M0+. Those of this folder are in Thumb-1 assembly."""

from capsc.backends.api import ANY_WIDTH, Kernel, Variants
from capsc.backends.arm.v6m.add import add, requantize
from capsc.backends.arm.v6m.conv import conv
from capsc.backends.arm.v6m.dense import dense
from capsc.backends.arm.v6m.depthwise import depthwise
from capsc.backends.arm.v6m.pool import pool
from capsc.backends.arm.v6m.recurrent import recurrent
from capsc.backends.arm.v6m.routing import routing
from capsc.backends.common.pools import POOLS
from capsc.backends.emit.program import Templates
from capsc.backends.portable import Portable
from capsc.backends.portable.specialized import SQUASH
from capsc.ir.ops import QAdd, QConv, QRecurrent, QRequantize, QRouting
from capsc.ir.plan import Layer


class V6m(Portable):
    yields_flash = True

    def kernels(self) -> list[Kernel]:
        return [
            Kernel("v6m.add", [QAdd], add, ANY_WIDTH),
            Kernel("v6m.conv", [QConv], _conv, ANY_WIDTH),
            Kernel("v6m.pool", POOLS, pool, ANY_WIDTH),
            Kernel("v6m.recurrent", [QRecurrent], recurrent, ANY_WIDTH),
            Kernel("v6m.requantize", [QRequantize], requantize, ANY_WIDTH),
            Kernel("v6m.routing", [QRouting], routing),
            SQUASH,
            *super().kernels(),
        ]

    def templates(self, calls_library: bool) -> Templates:
        return Templates((__name__, "capsc.backends.arm"))


def _conv(layer: Layer, op: QConv) -> Variants:
    """`conv` is the faster from a few pixels in a row, and `dense` takes less scratch."""
    if op.drop:  # these kernels sum in 32 bits
        return []
    return depthwise(layer, op) if op.is_depthwise else conv(layer, op) + dense(layer, op)
