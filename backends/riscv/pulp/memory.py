"""Room in L1, and what it costs to move bytes to it."""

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
"""CAPSC_CL_HEADER_BYTES"""
LAYER_CYCLES = 1200
"""Roughly what a layer takes to start: its description, and a cold instruction cache."""
_BUS_BYTES, _TRANSFER_CYCLES = 8, 30
_OVERREAD = 4
"""Kernels load whole words, so the last may reach beyond a buffer."""


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def dma_cycles(length: int, lines: int = 1) -> int:
    return _TRANSFER_CYCLES + lines * ceil_div(length, _BUS_BYTES) if length else 0


@dataclass
class L1:
    """One layer's buffers, end to end."""

    end: int = HEADER_BYTES

    def take(self, size: int) -> int:
        start = self.end
        self.end += ceil_div(size + _OVERREAD, ALIGNMENT) * ALIGNMENT if size else 0
        return start

    def pair(self, size: int, double: bool) -> tuple[int, int]:
        """Two buffers that take turns, or the same one twice."""
        first = self.take(size)
        return first, self.take(size) if double else first

    @property
    def size(self) -> int:
        """With room to align it, since an SDK's allocator promises words only."""
        return self.end + ALIGNMENT


class Schedule(Protocol):
    """One way to take a layer through L1."""

    @property
    def l1_bytes(self) -> int: ...

    @property
    def cycles(self) -> int: ...


S = TypeVar("S", bound=Schedule)


def fastest(chip: Cluster, schedules: Iterable[S]) -> S | None:
    fitting = (each for each in schedules if each.l1_bytes <= chip.l1_free)
    return min(fitting, key=lambda each: (each.cycles, each.l1_bytes), default=None)


def fastest_kernel(
    chip: Cluster, layer: Layer, schedules: Iterable[S], emit: Callable[[EmitContext, S], str]
) -> Variants:
    """The kernel of the fastest schedule that fits L1. With none, warn and leave the layer."""
    schedules = list(schedules)
    if best := fastest(chip, schedules):
        return kernel_of(best, emit)
    warnings.warn(
        f"Layer '{layer.name}' needs {min(each.l1_bytes for each in schedules):,} bytes of L1 for "
        f"its smallest tile, and {chip.l1_free:,} are free. It will run from L2 through its "
        "portable kernel, which is far slower. Make the layer smaller to avoid that.",
        CapscWarning,
        stacklevel=1,
    )
    return []


def kernel_of(
    schedule: S, emit: Callable[[EmitContext, S], str], library_call: str | None = None
) -> Variants:
    def emit_in_l1(ctx: EmitContext) -> str:
        ctx.hold_l1(schedule.l1_bytes)
        return emit(ctx, schedule)

    return [Variant(cycles=schedule.cycles, emit=emit_in_l1, library_call=library_call)]


def pair_field(offsets: tuple[int, int]) -> Field:
    return f"{{{offsets[0]}, {offsets[1]}}}"
