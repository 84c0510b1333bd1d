"""The cycles that a core loses to its flash: reading constants, and fetching code.

Kernels add these to their estimates, so that the planner can spend RAM on avoiding them. Each core
gets the timing of a typical part at its top clock. Where parts differ, the model takes the poorer
one, so that a choice which it calls faster is so on both.
"""

from dataclasses import dataclass

from capsc.ir.targets import Target

_KIB = 1024
_USABLE_CACHE = 0.75
"""The share of a cache for constants that one array can count on. Its sets fill unevenly, and code
or descriptors pass through it too."""


@dataclass(frozen=True)
class Flash:
    """The flash of a typical part. The default never waits."""

    read_bytes: int = 4
    """Bytes that one read brings. Loads that follow it within those bytes do not wait."""
    wait: int = 0
    """More cycles for a read that no cache serves."""
    code_cache_bytes: int = 0
    constant_cache_bytes: int = 0

    def holds_constants(self, size: float) -> bool:
        """Whether `size` bytes that are read over and over wait only the first time."""
        return not self.wait or size <= _USABLE_CACHE * self.constant_cache_bytes

    def holds_code(self, size: float) -> bool:
        """Whether a loop of `size` bytes waits only in its first round."""
        return not self.wait or size <= self.code_cache_bytes

    def read_stalls(self, size: float, passes: float = 1) -> float:
        """The cycles lost in reading `size` bytes of constants in order, `passes` times running."""
        misses = min(passes, 1) if self.holds_constants(size) else passes
        return misses * size / self.read_bytes * self.wait

    def fetch_stalls(self, size: float, cycles: float, rounds: float = 1) -> float:
        """The cycles lost in fetching a loop of `size` bytes, whose round takes `cycles` if cached.

        The next read is prefetched, so uncached code runs at the pace of the flash or of the core,
        whichever is slower. A loop that outgrows the cache evicts each line before it is reused.
        """
        misses = min(rounds, 1) if self.holds_code(size) else rounds
        return misses * max(size / self.read_bytes * (self.wait + 1) - cycles, 0) * bool(self.wait)


_SMALL_CORE = Flash(read_bytes=8, wait=2)
_TYPICAL = {
    # As an STM32G0 at 64 MHz, or an STM32F1 or GD32 at 72: a prefetch buffer and no cache.
    "cortex-m0plus": _SMALL_CORE,
    "cortex-m3": _SMALL_CORE,
    "rv32imc": _SMALL_CORE,
    # As an STM32L4+ at 120 MHz, less its 256 bytes of cache for constants, which many parts lack.
    "cortex-m4": Flash(8, 5, code_cache_bytes=_KIB),
    # As an STM32U5 at 160 MHz, where code and constants share one cache.
    "cortex-m33": Flash(16, 5, code_cache_bytes=8 * _KIB, constant_cache_bytes=8 * _KIB),
    # As an STM32H7A3 at 280 MHz.
    "cortex-m7": Flash(32, 8, code_cache_bytes=16 * _KIB, constant_cache_bytes=16 * _KIB),
}


def flash_of(target: Target) -> Flash:
    """Helium and PULP parts run from tightly coupled memory or L2, and so never wait."""
    return _TYPICAL.get(target.name, Flash())
