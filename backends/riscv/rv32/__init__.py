"""RV32IMC kernels. They are plain C99."""

from capsc.backends.api import Kernel
from capsc.backends.portable import Portable
from capsc.backends.portable.specialized import specialized_kernels


class Rv32(Portable):
    def kernels(self) -> list[Kernel]:
        return [*specialized_kernels(sums_in_registers=16), *super().kernels()]
