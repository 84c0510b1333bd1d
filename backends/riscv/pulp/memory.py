"""Allocating L1, the cost of the DMA, and choosing the fastest schedule that fits.

This backend's cycle estimates only rank the schedules of a layer. A constant is either derived, as
its comment says, or called an allowance: a round figure for compiled C, not a measurement.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from capsc.backends.api import Variant, Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.errors import CapscWarning
from capsc.ir.plan import ALIGNMENT, Layer
from capsc.ir.targets import Cluster

HEADER_BYTES = 640
"""CAPSC_CL_HEADER_BYTES: the start of L1 holds the layer's description and the DMA's queue."""
LAYER_CYCLES = 1200
"""An allowance for starting a layer: copying its description, and a cold instruction cache."""
_BUS_BYTES = 8
"""What the bus between L2 and the cluster moves in a cycle."""
_TRANSFER_CYCLES = 30
"""Starting a transfer: about seven register accesses of 3 cycles, and L2's latency of 11."""
_OVERREAD = 4
"""Kernels load whole words, so the last may reach beyond a buffer."""


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def dma_cycles(length: int, lines: int = 1) -> int:
    """The time of one transfer of `lines` lines, each of `length` bytes."""
    return _TRANSFER_CYCLES + lines * ceil_div(length, _BUS_BYTES) if length else 0


@dataclass
class L1:
    """A bump allocator for one layer's buffers."""

    end: int = HEADER_BYTES

    def take(self, size: int) -> int:
        """Allocate `size` bytes, and return their offset."""
        start = self.end
        self.end += ceil_div(size + _OVERREAD, ALIGNMENT) * ALIGNMENT if size else 0
        return start

    def pair(self, size: int, double: bool) -> tuple[int, int]:
        """The offsets of a double buffer, or that of a single buffer twice."""
        first = self.take(size)
        return first, self.take(size) if double else first

    @property
    def size(self) -> int:
        """The bytes to ask the SDK for, with room to align them: it aligns to words only."""
        return self.end + ALIGNMENT


class Schedule(Protocol):
    """One way to take a layer through L1."""

    @property
    def id(self) -> str: ...

    @property
    def l1_bytes(self) -> int: ...

    @property
    def cycles(self) -> int: ...


S = TypeVar("S", bound=Schedule)


def fastest(chip: Cluster, schedules: Iterable[S]) -> S | None:
    fitting = (each for each in schedules if each.l1_bytes <= chip.l1_free)
    return min(fitting, key=lambda each: (each.cycles, each.l1_bytes), default=None)


def fastest_variant(
    chip: Cluster, layer: Layer, schedules: Iterable[S], emit: Callable[[EmitContext, S], str]
) -> Variants:
    """The fastest schedule that fits L1, as a variant. If none fits, warn and offer no variant."""
    schedules = list(schedules)
    if best := fastest(chip, schedules):
        return variant_of(best, emit)
    warnings.warn(
        f"Layer '{layer.name}' needs {min(each.l1_bytes for each in schedules):,} bytes of L1 for "
        f"its smallest tile, and {chip.l1_free:,} are free. It will run from L2 through its "
        "portable kernel, which is far slower. Make the layer smaller to avoid that.",
        CapscWarning,
        stacklevel=1,
    )
    return []


def variant_of(
    schedule: S, emit: Callable[[EmitContext, S], str], library_call: str | None = None
) -> Variants:
    def emit_in_l1(ctx: EmitContext) -> str:
        ctx.hold_l1(schedule.l1_bytes)
        return emit(ctx, schedule)

    return [
        Variant(id=schedule.id, cycles=schedule.cycles, emit=emit_in_l1, library_call=library_call)
    ]


def pair_field(offsets: tuple[int, int]) -> Field:
    return f"{{{offsets[0]}, {offsets[1]}}}"
