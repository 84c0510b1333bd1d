"""Kernels in plain C. Every op has one, and every target falls back on them."""

from capsc.backends.api import Backend, Kernel
from capsc.backends.common.nest.expressions import Dialect
from capsc.backends.common.nest.kernel import nest_kernel
from capsc.backends.portable import (
    broadcast,
    capsules,
    conv,
    conversions,
    elementwise,
    moves,
    pool,
    recurrent,
    state,
)

KERNELS = [
    *broadcast.KERNELS,
    *capsules.KERNELS,
    *conv.KERNELS,
    *conversions.KERNELS,
    *elementwise.KERNELS,
    *moves.KERNELS,
    *pool.KERNELS,
    *state.KERNELS,
    nest_kernel("portable", Dialect()),
    *recurrent.KERNELS,
]


class Portable(Backend):
    def kernels(self) -> list[Kernel]:
        return KERNELS
