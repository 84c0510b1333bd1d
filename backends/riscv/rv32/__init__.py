"""RV32IMC kernels. They are plain C99."""

from capsc.backends.api import Kernel
from capsc.backends.common.flash import flash_of
from capsc.backends.common.scalar import scalar_kernels
from capsc.backends.portable import Portable
from capsc.backends.portable.specialized import specialized_kernels
from capsc.backends.riscv.rv32.core import CORE


class Rv32(Portable):
    yields_flash = True

    def kernels(self) -> list[Kernel]:
        return [
            *specialized_kernels(sums_in_registers=16),
            *scalar_kernels(CORE, flash_of(self.target)),
            *super().kernels(),
        ]
