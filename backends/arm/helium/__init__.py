"""Helium kernels, written in assembly for the sizes of each layer. They need no floating point."""

from capsc.backends.api import ANY_WIDTH, Kernel
from capsc.backends.arm.dsp import Dsp
from capsc.backends.arm.helium import conv_16bit, loop_nest
from capsc.backends.arm.helium.add import add
from capsc.backends.arm.helium.conv import conv
from capsc.backends.arm.helium.depthwise import depthwise
from capsc.backends.arm.helium.pool import pool
from capsc.backends.arm.helium.recurrent import recurrent
from capsc.backends.arm.helium.routing import routing
from capsc.backends.arm.helium.squash import squash
from capsc.backends.common.pools import POOLS
from capsc.backends.emit.program import Templates
from capsc.ir.ops import QAdd, QConv, QRecurrent, QRouting, QSquash


class Helium(Dsp):
    def kernels(self) -> list[Kernel]:
        return [
            Kernel("helium.add", [QAdd], add, ANY_WIDTH),
            Kernel("helium.depthwise", [QConv], depthwise, ANY_WIDTH),
            Kernel("helium.conv", [QConv], conv),
            Kernel("helium.conv16", [QConv], conv_16bit.conv, [16]),
            Kernel("helium.pool", POOLS, pool, ANY_WIDTH),
            Kernel("helium.recurrent", [QRecurrent], recurrent, ANY_WIDTH),
            Kernel("helium.routing", [QRouting], routing),
            Kernel("helium.squash", [QSquash], squash, [16]),
            loop_nest.KERNEL,
            *super().kernels(),
        ]

    def templates(self, calls_library: bool) -> Templates:
        return Templates((__name__, *super().templates(calls_library).packages))
