"""Armv6-M kernels, for the Cortex-M0 and M0+."""

from capsc.backends.api import Kernel
from capsc.backends.portable import Portable
from capsc.backends.portable.specialized import specialized_kernels


class V6m(Portable):
    def kernels(self) -> list[Kernel]:
        return [*specialized_kernels(sums_in_registers=4), *super().kernels()]
