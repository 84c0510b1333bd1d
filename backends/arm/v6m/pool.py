"""Pooling, a channel at a time, with the taps of each window row unrolled."""

import math
from dataclasses import dataclass

from capsc.backends.api import Variants
from capsc.backends.arm.v6m import rounding
from capsc.backends.arm.v6m.rounding import Rounding
from capsc.backends.arm.v6m.thumb1 import SIGNED_LOADS, STORES, Function
from capsc.backends.common import pools
from capsc.backends.common.routine import Routine
from capsc.ir.graph import dtype_of
from capsc.ir.ops import PoolOp, QAveragePool, RunningPoolOp
from capsc.ir.plan import Layer, row_bytes

_MOST_TAPS = 12
"""In one unrolled run."""
_OUTPUT, _COLUMN, _ROW, _ROWS_LEFT = "r0", "r1", "r2", "r3"
_RESULT, _VALUE, _AT, _STEP = "r4", "r5", "r6", "r7"
_ROWS, _ROW_BYTES, _START, _OUTPUT_END, _BUFFER_END, _LAST = ["r8", "r9", "r10", "r11", "r12", "lr"]
_REGISTER_MAP = {
    _OUTPUT: "the output, advancing",
    _COLUMN: "this channel of the window's first pixel",
    _ROW: "the same in the current row",
    _ROWS_LEFT: "window rows left",
    _RESULT: "the maximum or the sum",
    _VALUE: "an input",
    _AT: "its offset in the row",
    _STEP: "bytes in a pixel",
    _ROWS: "rows in the window",
    _ROW_BYTES: "bytes in a row",
    _START: "what a maximum or a sum starts from",
    _OUTPUT_END: "the end of this output pixel",
    _BUFFER_END: "the end of the line buffer",
    _LAST: "where a loop along a row ends",
}

_MAX_TAP_CYCLES, _SUM_TAP_CYCLES = 6, 4
"""A load and a step of the offset; and a comparison with a branch or a move, or an add."""
_ROW_CYCLES, _RESULT_CYCLES = 8, 12
"""Moving to the next row, which may wrap; and starting, storing and moving to the next channel."""


def pool(layer: Layer, op: PoolOp) -> Variants:
    if not pools.has_plain_edges(layer, op):
        return []
    kernel, is_average = _Pool(layer, op), isinstance(op, QAveragePool)
    tap = _SUM_TAP_CYCLES if is_average else _MAX_TAP_CYCLES
    if isinstance(op, RunningPoolOp):
        return pools.running_kernel(layer, op, tap, kernel.fold)
    result = _RESULT_CYCLES + rounding.CYCLES * is_average
    cycles = op.window[0] * (op.window[1] * tap + _ROW_CYCLES) + result
    return pools.window_kernel(layer, op, cycles, kernel.windows)


@dataclass(frozen=True)
class _Pool:
    layer: Layer
    op: PoolOp

    @property
    def value_bytes(self) -> int:
        return dtype_of(self.layer.inputs[0]).itemsize

    @property
    def channels(self) -> int:
        return self.layer.input_shapes[0][3]

    @property
    def pixel_bytes(self) -> int:
        return self.channels * self.value_bytes

    def windows(self, line_buffer_bytes: int) -> Routine:
        purpose = f"Computes an output row of {pools.describe(self.layer, self.op)}."
        f, column = Function("rows_window_fn", purpose, pools.WINDOW_ARGUMENTS, _REGISTER_MAP), 0
        f(f"mov {_ROWS}, r2", f"mov {_BUFFER_END}, r3")
        f.put_number(row_bytes(self.layer.inputs[0]), _ROW_BYTES, _VALUE)
        f.set(_STEP, self.pixel_bytes)
        for run in pools.column_runs(self.layer, self.op):
            f.comment("A run of output pixels whose windows are equally wide")
            step = self.op.strides[1] if len(run[0]) == self.op.window[1] else 0
            f.advance(_COLUMN, (run[0].start - column) * self.pixel_bytes, _VALUE)
            self._prepare(f, len(run[0]))
            f.put_number(len(run), f.slot("pixels"), _VALUE)
            with f.counted("pixels", _VALUE):
                f.put_number(self.channels * self.op.bits // 8, _OUTPUT_END, _VALUE)
                f(f"add {_OUTPUT_END}, {_OUTPUT}")
                with f.loop():
                    self._window(f, len(run[0]), line_buffer_bytes)
                    self._store(f, self.op.bits // 8)
                f.advance(_COLUMN, (step - 1) * self.pixel_bytes, _VALUE)
            column = run[0].start + step * len(run)
        return f.routine()

    def fold(self) -> Routine:
        purpose = f"Takes one input row into {pools.describe(self.layer, self.op)}."
        f = Function("running_fold_fn", purpose, pools.FOLD_ARGUMENTS, _REGISTER_MAP)
        size = 4 if isinstance(self.op, QAveragePool) else self.value_bytes
        f.set(_STEP, self.pixel_bytes)
        f.put_number(self.channels * size, _OUTPUT_END, _VALUE)
        f(f"add {_OUTPUT_END}, {_OUTPUT}")
        with f.loop():
            f(f"movs {_AT}, #0", f"{SIGNED_LOADS.get(size, 'ldr')} {_RESULT}, [{_OUTPUT}, {_AT}]")
            self._row(f, _COLUMN, self.op.size[1])
            self._store(f, size)
        return f.routine()

    def _prepare(self, f: Function, taps: int) -> None:
        """What depends on how many of the window's rows and columns lie on the image."""
        op = self.op
        if not isinstance(op, QAveragePool):
            f.put_number(-1 << 8 * self.value_bytes - 1, _START, _VALUE)
            return
        f.set(_VALUE, -op.input_zero_point * taps)
        f(f"mov {_ROWS_LEFT}, {_ROWS}", f"muls {_VALUE}, {_ROWS_LEFT}", f"mov {_START}, {_VALUE}")
        if not op.counted:
            f.set(_RESULT, op.multiplier.item())
        else:
            read = (op.rows_read(y, *self.layer.input_shapes) for y in range(self.layer.steps))
            for rows in sorted({len(each[0]) for each in read if each}):
                f.set(_VALUE, rows)
                f(f"cmp {_VALUE}, {_ROWS}")
                with f.unless("ne"):
                    f.set(_RESULT, int(op.multiplier[rows * taps - 1]))
        rounding.put_halves(f, _RESULT, _multiplier(f), _VALUE)
        f.put_number(self._rounding(op).offset, f.slot("offset"), _VALUE)

    def _rounding(self, op: QAveragePool) -> Rounding:
        return Rounding(op, math.prod(op.window) << 8 * self.value_bytes)

    def _window(self, f: Function, taps: int, line_buffer_bytes: int) -> None:
        f(f"mov {_ROWS_LEFT}, {_ROWS}", f"movs {_ROW}, {_COLUMN}", f"mov {_RESULT}, {_START}")
        with f.loop():
            f(f"movs {_AT}, #0")
            self._row(f, _ROW, taps)
            f(f"add {_ROW}, {_ROW_BYTES}")
            if line_buffer_bytes:
                f(f"cmp {_ROW}, {_BUFFER_END}")
                with f.unless("lo"):
                    f.advance(_ROW, -line_buffer_bytes, _VALUE)
            f(f"subs {_ROWS_LEFT}, #1")
        if isinstance(self.op, QAveragePool):
            spare, multiplier = (_VALUE, _AT, _ROW), rounding.halves_in(_multiplier(f))
            self._rounding(self.op).write(f, _RESULT, spare, multiplier, f.slot("offset"))

    def _store(self, f: Function, size: int) -> None:
        """Store a result, move to the next channel, and test for the end of the pixel."""
        f(f"{STORES.get(size, 'str')} {_RESULT}, [{_OUTPUT}]", f"adds {_OUTPUT}, #{size}")
        f(f"adds {_COLUMN}, #{self.value_bytes}", f"cmp {_OUTPUT}, {_OUTPUT_END}")

    def _row(self, f: Function, pointer: str, taps: int) -> None:
        """Take in one channel of `taps` pixels. The offset starts at 0."""
        rounds = (taps - 1) // _MOST_TAPS
        if rounds:
            f.put_number(rounds * _MOST_TAPS * self.pixel_bytes, _LAST, _VALUE)
            with f.loop():
                self._run(f, pointer, _MOST_TAPS)
                f(f"adds {_AT}, {_AT}, {_STEP}", f"cmp {_AT}, {_LAST}")
        self._run(f, pointer, taps - rounds * _MOST_TAPS)

    def _run(self, f: Function, pointer: str, taps: int) -> None:
        for tap in range(taps):
            if tap:
                f(f"adds {_AT}, {_AT}, {_STEP}")
            f(f"{SIGNED_LOADS[self.value_bytes]} {_VALUE}, [{pointer}, {_AT}]")
            if isinstance(self.op, QAveragePool):
                f(f"adds {_RESULT}, {_RESULT}, {_VALUE}")
                continue
            f(f"cmp {_VALUE}, {_RESULT}")
            with f.unless("le"):
                f(f"movs {_RESULT}, {_VALUE}")


def _multiplier(f: Function) -> list[str]:
    return [f.slot("lower multiplier"), f.slot("upper multiplier")]
