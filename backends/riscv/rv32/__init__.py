"""RV32IMC kernels. They are plain C99."""

from capsc.backends.api import Kernel
from capsc.backends.portable import Portable


class Rv32(Portable):
    def kernels(self) -> list[Kernel]:
        return [*super().kernels()]
