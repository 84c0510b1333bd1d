"""Pooling, with the results of a few neighbouring channels in registers."""

import math
from dataclasses import dataclass

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.common.pools import (
    column_runs,
    describe,
    is_regular,
    running_kernel,
    window_kernel,
)
from capsc.backends.common.scalar.core import Core
from capsc.backends.common.scalar.source import (
    CFunction,
    Finish,
    Lines,
    block,
    declared,
    function,
    pinned,
    repeated,
    value_type,
)
from capsc.ir.graph import dtype_of
from capsc.ir.ops import PoolOp, QAveragePool, RunningPoolOp
from capsc.ir.plan import Layer

_MOST_LANES = 4
_MOST_UNROLLED_TAPS = 3
_MAXIMUM_CYCLES = 2
"""A branch round a move, or a comparison and a conditional move."""
_ROW_CYCLES = 4
"""Moving to the next row of a line buffer, and counting the rows."""


def pool(core: Core, layer: Layer, op: PoolOp) -> Variants:
    """The portable kernel keeps dilated windows, and averages that overlap padding."""
    source = _Pool(layer, op)
    loop = (1 + core.branch) / source.lanes
    tap = core.load + (1 if source.is_average else _MAXIMUM_CYCLES)
    tap += loop * (op.size[1] > _MOST_UNROLLED_TAPS)
    if isinstance(op, RunningPoolOp):
        return running_kernel(layer, op, tap, source.fold)
    if not is_regular(layer, op):
        return []
    rows = op.size[0] * (op.size[1] * tap + loop + _ROW_CYCLES / source.lanes)
    result = 1 + (core.finish if source.is_average else 1)
    return window_kernel(layer, op, rows + result + loop, source.window)


@dataclass(frozen=True)
class _Pool:
    layer: Layer
    op: PoolOp

    @property
    def is_average(self) -> bool:
        return isinstance(self.op, QAveragePool)

    @property
    def channels(self) -> int:
        return self.layer.input_shapes[0][3]

    @property
    def lanes(self) -> int:
        """The channels that are pooled together."""
        return max(n for n in range(1, _MOST_LANES + 1) if self.channels % n == 0)

    @property
    def value_bytes(self) -> int:
        return dtype_of(self.layer.inputs[0]).itemsize

    @property
    def x_type(self) -> str:
        return value_type(8 * self.value_bytes)

    def fold(self) -> CFunction:
        y_type, lanes = "capsc_i32" if self.is_average else self.x_type, range(self.lanes)
        stored = "int32_t" if self.is_average else f"int{self.op.bits}_t"
        channels = [
            *self._start([f"y[{n}]" for n in lanes]),
            *self._taps("x", self.op.size[1]),
            *(f"y[{n}] = ({stored})r{n};" for n in lanes),
        ]
        body = [f"const {self.x_type} *x = (const {self.x_type} *)row;", f"{y_type} *y = so_far;"]
        purpose = f"Takes one row into {describe(self.layer, self.op)}."
        return function("running_fold_fn", purpose, body + self._each_channel(channels))

    def window(self, line_buffer_bytes: int) -> CFunction:
        y_type = value_type(self.op.bits)
        body = [f"const {self.x_type} *x;", f"{y_type} *y = ({y_type} *)output;"]
        body += ["(void)end;"] * (not line_buffer_bytes)
        for run in column_runs(self.layer, self.op):
            step = (run[-1].start - run[0].start) // max(len(run) - 1, 1)
            pixel = self._each_channel(self._window(len(run[0]), line_buffer_bytes))
            pixel += [f"x += {(step - 1) * self.channels};"] * (len(run) > 1)
            body += [f"x = (const {self.x_type} *)first + {run[0].start * self.channels};"]
            loop = block(
                f"for (int32_t left = {len(run)}; left > 0; left--)", pixel + pinned(["left"])
            )
            body += loop if len(run) > 1 else block("", pixel)
        purpose = f"Computes one row of {describe(self.layer, self.op)}."
        return function("rows_window_fn", purpose, body)

    def _each_channel(self, body: Lines) -> Lines:
        steps = {"x": self.lanes, "y": self.lanes}
        return repeated(self.channels // self.lanes, body, steps, self.x_type)

    def _window(self, columns: int, line_buffer_bytes: int) -> Lines:
        op, lanes = self.op, range(self.lanes)
        row = self._taps("row", columns)
        row += [f"row += {self.layer.input_shapes[0][2] * self.channels};"]
        if line_buffer_bytes:
            wrap = f"row -= {line_buffer_bytes // self.value_bytes};"
            row += block("if ((const int8_t *)row >= end)", [wrap])
        if isinstance(op, QAveragePool):
            finish, start = Finish(op), -op.input_zero_point * math.prod(op.size)
            stores = [finish.store(f"y[{n}]", f"r{n}", str(finish.multipliers[0])) for n in lanes]
        else:
            start = np.iinfo(op.dtype).min
            stores = [f"y[{n}] = (int{op.bits}_t)r{n};" for n in lanes]
        return [
            *self._start([str(start)] * self.lanes),
            f"const {self.x_type} *row = x;",
            "int32_t rows = count;",
            *block("do", row + pinned(["row", "rows"]), "while (--rows);"),
            *stores,
        ]

    def _start(self, values: list[str]) -> Lines:
        """A sum may wrap until it is whole."""
        c_type = "uint32_t" if self.is_average else "int32_t"
        return declared(c_type, [f"r{n} = ({c_type}){value}" for n, value in enumerate(values)])

    def _taps(self, pointer: str, columns: int) -> Lines:
        """Takes so many pixels into the results."""

        def pixel(at: str, offset: int) -> Lines:
            form = "{r} += (uint32_t){x};" if self.is_average else "{r} = {x} > {r} ? {x} : {r};"
            lanes = range(self.lanes)
            return [form.format(r=f"r{n}", x=f"{at}[{offset + n}]") for n in lanes]

        if columns <= _MOST_UNROLLED_TAPS:
            return [line for n in range(columns) for line in pixel(pointer, n * self.channels)]
        loop = repeated(columns, pixel("tap", 0), {"tap": self.channels}, self.x_type)
        return [f"const {self.x_type} *tap = {pointer};", *loop]
