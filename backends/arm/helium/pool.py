"""Pooling, with a lane for each channel: a full vector for a maximum, and four for a sum."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from capsc.backends.api import Variants
from capsc.backends.arm.helium import rounding
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.common import pools
from capsc.backends.common.routine import Routine
from capsc.ir.graph import dtype_of
from capsc.ir.ops import PoolOp, QAveragePool, RunningPoolOp
from capsc.ir.plan import Layer, row_bytes

_OUTPUT, _COLUMN, _ROW, _BUFFER_END, _ROWS, _ROWS_LEFT = "r0", "r1", "r2", "r3", "r4", "r5"
_CHANNELS_LEFT, _PIXELS_LEFT, _ZERO_POINT = "r6", "r7", "r12"
_REGISTER_MAP = {
    _OUTPUT: "the output, advancing",
    _COLUMN: "these channels of the window's first pixel",
    _ROW: "the same in the current pixel",
    _BUFFER_END: "the end of the line buffer",
    _ROWS: "rows under the window",
    f"{_ROWS_LEFT} lr": "rows left, or (lr) rounds left in a wide row",
    _CHANNELS_LEFT: "channels left",
    _PIXELS_LEFT: "output pixels left in this run",
    _ZERO_POINT: "the output zero point",
    "q0": "the maxima or the sums",
    "q1": "inputs",
    "q4": "what a sum starts from: -input zero point * taps",
    **rounding.REGISTER_MAP,
}
_MOST_TAPS = 16

# Costs are for one vector of channels.
_TAP_CYCLES = 3
"""A load, and a maximum or an add that half overlaps it."""
_ROW_CYCLES = 4
"""Moving to the next window row, and wrapping in the line buffer."""
_RESULT_CYCLES = 14
"""About 4 to start, 6 to requantize and store, and 4 to loop over channels."""


def pool(layer: Layer, op: PoolOp) -> Variants:
    if not pools.is_regular(layer, op):
        return []
    kernel = _Pool(layer, op)
    if isinstance(op, RunningPoolOp):
        return pools.running_kernel(layer, op, _TAP_CYCLES / kernel.lanes, kernel.fold)
    row_cycles = _TAP_CYCLES * op.window[1] + _ROW_CYCLES
    cycles = (op.window[0] * row_cycles + _RESULT_CYCLES) / min(kernel.lanes, kernel.channels)
    return pools.window_kernel(layer, op, cycles, kernel.windows)


class _Pool:
    f: VectorFunction
    """The function being written."""

    def __init__(self, layer: Layer, op: PoolOp) -> None:
        self.layer, self.op = layer, op
        self.average = op if isinstance(op, QAveragePool) else None
        self.channels = layer.input_shapes[0][3]
        self.value_bytes = dtype_of(layer.inputs[0]).itemsize
        self.pixel_bytes = self.channels * self.value_bytes
        self.lanes = 4 if self.average else 16 // self.value_bytes
        unit, bits = "bh"[self.value_bytes - 1], 8 * self.value_bytes
        self.load = f"vldr{unit}.s32" if self.average else f"vldr{unit}.u{bits}"
        self.store_maxima = f"vstr{unit}.{bits}"
        self.ragged = self.channels % self.lanes != 0
        self.overshoot = -self.channels % self.lanes
        """How many channels the last vector goes past a pixel's end."""

    def windows(self, line_buffer_bytes: int) -> Routine:
        purpose = f"Computes an output row of {pools.describe(self.layer, self.op)}."
        f = self.f = VectorFunction(
            "rows_window_fn", purpose, pools.WINDOW_ARGUMENTS, _REGISTER_MAP
        )
        f(f"mov {_ROWS}, r2")
        if op := self.average:
            f.splat("q4", -op.input_zero_point * math.prod(op.window), "r2")
            f.splat(rounding.MULTIPLIER, op.multiplier.item(), "r2")
            rounding.hold_limits(f, op, "r2")
            f.set(_ZERO_POINT, op.zero_point)
        column = 0
        for run in pools.column_runs(self.layer, self.op):
            f.comment("A run of output pixels whose windows are equally wide")
            step = self.op.strides[1] if len(run[0]) == self.op.window[1] else 0
            f.add(_COLUMN, _COLUMN, (run[0].start - column) * self.pixel_bytes)
            with f.loop(len(run), _PIXELS_LEFT):
                with self._over_channels():
                    self._window(len(run[0]), line_buffer_bytes)
                onward = (step - 1) * self.channels - self.overshoot
                f.add(_COLUMN, _COLUMN, onward * self.value_bytes)
                f.add(_OUTPUT, _OUTPUT, -self.overshoot * self.op.bits // 8)
            column = run[0].start + step * len(run)
        return f.routine()

    def fold(self) -> Routine:
        purpose = f"Takes one input row into {pools.describe(self.layer, self.op)}."
        f = self.f = VectorFunction("running_fold_fn", purpose, pools.FOLD_ARGUMENTS, _REGISTER_MAP)
        load, store = ("vldrw.u32", "vstrw.32") if self.average else (self.load, self.store_maxima)
        with self._over_channels():
            f.move(load, "q0", _OUTPUT, 0, self.ragged)
            f(f"mov {_ROW}, {_COLUMN}")
            self._row(self.op.size[1])
            f.move(store, "q0", _OUTPUT, 16, self.ragged)
        return f.routine()

    @contextmanager
    def _over_channels(self) -> Iterator[None]:
        f = self.f
        f.comment("A vector of channels at a time")
        f.set(_CHANNELS_LEFT, self.channels)
        again = f.place()
        if self.ragged:
            f(f"vctp.{128 // self.lanes} {_CHANNELS_LEFT}")
        yield
        f.add(_COLUMN, _COLUMN, self.lanes * self.value_bytes)
        if self.channels > self.lanes:
            f(f"subs {_CHANNELS_LEFT}, {_CHANNELS_LEFT}, #{self.lanes}", f"bgt {again}b")

    def _window(self, taps: int, line_buffer_bytes: int) -> None:
        f = self.f
        lowest = "vmov.i8 q0, #128" if self.value_bytes == 1 else "vmov.i16 q0, #32768"
        f("vmov q0, q4" if self.average else lowest, f"mov {_ROW}, {_COLUMN}")
        with f.loop(_ROWS, "lr" if taps <= _MOST_TAPS else _ROWS_LEFT):
            self._row(taps)
            onward = row_bytes(self.layer.inputs[0]) - taps * self.pixel_bytes
            f.add_wrapping(_ROW, onward, line_buffer_bytes, _BUFFER_END)
        if self.average:
            rounding.round_sums(f, self.average, "q0", _ZERO_POINT)
        store = rounding.store_of(self.average) if self.average else self.store_maxima
        f.move(store, "q0", _OUTPUT, self.lanes * self.op.bits // 8, self.ragged)

    def _row(self, taps: int) -> None:
        take = "vadd.i32" if self.average else f"vmax.s{8 * self.value_bytes}"

        def take_in(count: int) -> None:
            for _ in range(count):
                self.f.move(self.load, "q1", _ROW, self.pixel_bytes, self.ragged)
                self.f(f"{take} q0, q0, q1")

        self.f.repeat(taps, take_in, _MOST_TAPS)
