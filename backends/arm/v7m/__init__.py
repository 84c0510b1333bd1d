"""Armv7-M kernels, for the Cortex-M3. They are plain C99."""

from capsc.backends.api import Kernel
from capsc.backends.arm.v7m.core import CORE
from capsc.backends.common.flash import flash_of
from capsc.backends.common.scalar import scalar_kernels
from capsc.backends.portable import Portable
from capsc.backends.portable.specialized import specialized_kernels


class V7m(Portable):
    yields_flash = True

    def kernels(self) -> list[Kernel]:
        return [
            *specialized_kernels(sums_in_registers=8),
            *scalar_kernels(CORE, flash_of(self.target)),
            *super().kernels(),
        ]
