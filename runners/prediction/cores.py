"""The pipelines of the Cortex-M cores.

The figures for the Cortex-M0+, M3 and M4 are those of their Technical Reference Manuals. The
Cortex-M33 and M7 follow what is commonly measured of them. docs/boards.md lists the rules.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Pipeline:
    """All figures are cycles."""

    refill: int
    """What a taken branch adds."""
    load: int = 2
    """For how long a single load holds the pipeline. Its result is always ready after two."""
    overlaps_loads: bool = False
    """Whether a load hides its address phase in the data phase of the load before it."""
    store: int = 1
    indexed_store: int = 1
    """A store whose address is the sum of two registers."""
    call: int = 1
    """BL, less the refill."""
    split_target: int = 0
    """More for a branch to a 32-bit instruction that lies across two words."""
    multiply_accumulate: int = 1
    long_multiply: int = 1
    """One with a 64-bit result. The Cortex-M3 takes 3 to 7, by the operands."""
    multiply_latency: int = 1
    misprediction: int = 0
    dual_issue: bool = False
    """Two instructions can start in one cycle, and a list of registers moves two at a time."""


_ARMV7M = Pipeline(refill=2, overlaps_loads=True, indexed_store=2, split_target=1)

PIPELINES = {
    "cortex-m0plus": Pipeline(refill=1, store=2, indexed_store=2, call=2),
    "cortex-m3": replace(_ARMV7M, multiply_accumulate=2, long_multiply=5),
    "cortex-m4": _ARMV7M,
    "cortex-m33": Pipeline(refill=1, load=1),
    "cortex-m7": Pipeline(refill=0, load=1, multiply_latency=2, misprediction=6, dual_issue=True),
}
