"""Armv7-M kernels, for the Cortex-M3. They are plain C99."""

from capsc.backends.api import Kernel
from capsc.backends.portable import Portable


class V7m(Portable):
    def kernels(self) -> list[Kernel]:
        return [*super().kernels()]
