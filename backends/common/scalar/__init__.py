"""Kernels for a core that multiplies 32 bits and has no SIMD: Armv7-M and RV32IMC.

They are plain C99, generated for each layer's sizes, so that offsets are constants and the
registers are left for a tile of sums.
"""

from functools import partial

from capsc.backends.api import ANY_WIDTH, Kernel, Variants
from capsc.backends.common.flash import Flash
from capsc.backends.common.pools import POOLS
from capsc.backends.common.scalar.code_size import code_allowance
from capsc.backends.common.scalar.conv import conv
from capsc.backends.common.scalar.core import Core
from capsc.backends.common.scalar.depthwise import depthwise
from capsc.backends.common.scalar.elementwise import weighted_sum
from capsc.backends.common.scalar.pool import pool
from capsc.ir.ops import QAdd, QConv, QRequantize
from capsc.ir.plan import Layer

__all__ = ["Core", "scalar_kernels"]


def scalar_kernels(core: Core, flash: Flash) -> list[Kernel]:
    return [
        Kernel("scalar.conv", [QConv], partial(_conv, core, flash), ANY_WIDTH),
        Kernel("scalar.pool", POOLS, partial(pool, core), ANY_WIDTH),
        Kernel("scalar.sum", [QAdd, QRequantize], partial(weighted_sum, core), ANY_WIDTH),
    ]


def _conv(core: Core, flash: Flash, layer: Layer, op: QConv) -> Variants:
    """The portable kernel keeps the sums that need 64 bits, and layers with no room for code."""
    if op.drop or not (allowance := code_allowance(layer)):
        return []
    if op.is_depthwise:
        return depthwise(core, layer, op, allowance)
    return conv(core, flash, layer, op, allowance)
