"""Pooling, with a lane for each channel: sixteen to a vector for a maximum, and four for a sum."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from capsc.backends.api import Variants
from capsc.backends.arm.helium import rounding
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.common import pools
from capsc.ir.ops import PoolOp, QAveragePool, RunningPoolOp
from capsc.ir.plan import Layer, row_bytes

_OUTPUT, _COLUMN, _ROW, _RING_END, _ROWS, _ROWS_LEFT = "r0", "r1", "r2", "r3", "r4", "r5"
_CHANNELS_LEFT, _PIXELS_LEFT, _ZERO_POINT = "r6", "r7", "r12"
_MOST_TAPS = 16


def pool(layer: Layer, op: PoolOp) -> Variants:
    if not pools.is_regular(layer, op):
        return []
    kernel = _Pool(layer, op)
    if isinstance(op, RunningPoolOp):
        return pools.running_kernel(layer, op, 3 / kernel.lanes, kernel.fold)
    cycles = (op.window[0] * (3 * op.window[1] + 4) + 14) / min(kernel.lanes, kernel.channels)
    return pools.window_kernel(layer, op, cycles, kernel.windows)


class _Pool:
    def __init__(self, layer: Layer, op: PoolOp) -> None:
        self.layer, self.op, self.f = layer, op, VectorFunction()
        self.average = op if isinstance(op, QAveragePool) else None
        self.channels = layer.input_shapes[0][3]
        self.lanes = 4 if self.average else 16
        self.ragged = self.channels % self.lanes != 0
        self.overshoot = -self.channels % self.lanes
        """How many channels the last vector goes past a pixel's end."""

    def windows(self, ring: int) -> str:
        """r0 the output, r1 the first row, r2 the count of rows, r3 the end of the ring."""
        f = self.f = VectorFunction()
        f(f"mov {_ROWS}, r2")
        if op := self.average:
            f.splat("q4", -op.input_zero_point * math.prod(op.window), "r2")
            f.splat(rounding.MULTIPLIER, op.multiplier.item(), "r2")
            rounding.hold_limits(f, op, "r2")
            f.set(_ZERO_POINT, op.zero_point)
        column = 0
        for run in pools.column_runs(self.layer, self.op):
            step = self.op.strides[1] if len(run[0]) == self.op.window[1] else 0
            f.add(_COLUMN, _COLUMN, (run[0].start - column) * self.channels)
            with f.loop(len(run), _PIXELS_LEFT):
                with self._over_channels():
                    self._window(len(run[0]), ring)
                f.add(_COLUMN, _COLUMN, (step - 1) * self.channels - self.overshoot)
                f.add(_OUTPUT, _OUTPUT, -self.overshoot * self.op.bits // 8)
            column = run[0].start + step * len(run)
        return f.text()

    def fold(self) -> str:
        """r0 the maxima or the sums, r1 the row."""
        f = self.f = VectorFunction()
        load, store = ("vldrw.u32", "vstrw.32") if self.average else ("vldrb.u8", "vstrb.8")
        with self._over_channels():
            f.move(load, "q0", _OUTPUT, 0, self.ragged)
            f(f"mov {_ROW}, {_COLUMN}")
            self._row(self.op.size[1])
            f.move(store, "q0", _OUTPUT, 16, self.ragged)
        return f.text()

    @contextmanager
    def _over_channels(self) -> Iterator[None]:
        f = self.f
        f.set(_CHANNELS_LEFT, self.channels)
        again = f.place()
        if self.ragged:
            f(f"vctp.{128 // self.lanes} {_CHANNELS_LEFT}")
        yield
        f.add(_COLUMN, _COLUMN, self.lanes)
        if self.channels > self.lanes:
            f(f"subs {_CHANNELS_LEFT}, {_CHANNELS_LEFT}, #{self.lanes}", f"bgt {again}b")

    def _window(self, taps: int, ring: int) -> None:
        f = self.f
        f("vmov q0, q4" if self.average else "vmov.i8 q0, #128", f"mov {_ROW}, {_COLUMN}")
        with f.loop(_ROWS, "lr" if taps <= _MOST_TAPS else _ROWS_LEFT):
            self._row(taps)
            onward = row_bytes(self.layer.inputs[0]) - taps * self.channels
            f.add_in_ring(_ROW, onward, ring, _RING_END)
        if self.average:
            rounding.round_sums(f, self.average, "q0", _ZERO_POINT)
        store = rounding.store_of(self.average) if self.average else "vstrb.8"
        f.move(store, "q0", _OUTPUT, self.lanes * self.op.bits // 8, self.ragged)

    def _row(self, taps: int) -> None:
        load, take = ("vldrb.s32", "vadd.i32") if self.average else ("vldrb.u8", "vmax.s8")

        def take_in(count: int) -> None:
            for _ in range(count):
                self.f.move(load, "q1", _ROW, self.channels, self.ragged)
                self.f(f"{take} q0, q0, q1")

        self.f.repeat(taps, take_in, _MOST_TAPS)
