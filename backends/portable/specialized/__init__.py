"""Routing, squash and recurrent layers in C that is written for each layer's sizes.

They serve the cores with no SIMD, and compute the same bytes as the portable kernels.
"""

from functools import partial

from capsc.backends.api import ANY_WIDTH, Kernel
from capsc.backends.portable.specialized.recurrent import recurrent
from capsc.backends.portable.specialized.routing import routing
from capsc.backends.portable.specialized.squash import squash
from capsc.ir.ops import QRecurrent, QRouting, QSquash

SQUASH = Kernel("specialized.squash", [QSquash], squash, [16])


def specialized_kernels(sums_in_registers: int) -> list[Kernel]:
    """For a core whose registers hold so many sums, beside a loop's pointers and operands."""
    return [
        Kernel("specialized.recurrent", [QRecurrent], recurrent, ANY_WIDTH),
        Kernel("specialized.routing", [QRouting], partial(routing, sums_in_registers)),
        SQUASH,
    ]
