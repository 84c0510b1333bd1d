"""Armv6-M kernels, for the Cortex-M0 and M0+."""

from capsc.backends.api import Kernel
from capsc.backends.portable import Portable


class V6m(Portable):
    def kernels(self) -> list[Kernel]:
        return [*super().kernels()]
