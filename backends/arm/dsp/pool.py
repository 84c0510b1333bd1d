"""Pooling, a word of channels at a time: SSUB8 or SSUB16 and SEL for a maximum, SXTA for a sum."""

from dataclasses import dataclass

from capsc.backends.api import Variants
from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.schedule import scheduled
from capsc.backends.arm.thumb import Function
from capsc.backends.common import pools
from capsc.backends.common.routine import Routine
from capsc.ir.graph import dtype_of
from capsc.ir.ops import PoolOp, QAveragePool, RunningPoolOp
from capsc.ir.plan import Layer, row_bytes
from capsc.ir.targets import Target

_MOST_TAPS = 48
"""The most taps in one unrolled run. Their int8 values cannot overflow an int16 sum."""
_OUTPUT, _COLUMN, _ROW, _ROWS_LEFT, _WORDS_LEFT = "r0", "r1", "r2", "r3", "lr"
_SPARE = ("r4", "r5")
_EVEN, _ODD = "r6", "r7"
"""A maximum, or one row's sums of channels 0 and 2; and those of channels 1 and 3."""
_SUMS = ("r8", "r9", "r10", "r11")
_REGISTER_MAP = {
    _OUTPUT: "the output, advancing",
    _COLUMN: "this word of channels of the window's first pixel",
    _ROW: "the same in the current row",
    _ROWS_LEFT: "window rows left",
    " ".join(_SPARE): "input words; then the multiplier and the output offset",
    _EVEN: "a word of maxima, or a row's int16 sums of int8 channels 0 and 2",
    _ODD: "scratch, or a row's int16 sums of channels 1 and 3",
    " ".join(_SUMS): "each channel's sum",
    "r12": "the end of the line buffer",
    _WORDS_LEFT: "words of channels left",
}

# Costs are for one byte of a pixel: a quarter of those for a word.
_TAP_CYCLES = 0.9
"""A word takes 1.5 to load and two instructions to take in."""
_FOLD_CYCLES = 1.2
"""The same in a running pool, with a share of the loop over words."""
_MAX_CYCLES, _AVERAGE_CYCLES = (2, 3), (3.5, 10)
"""For a window row, and for a result. A word takes 8 to move to the next row, and 12 to start,
store and move on. An average adds 6 to widen each row's sums, and 28 to set up and requantize."""
_AVERAGE_16BIT_CYCLES = (2, 7)
"""A word of two channels has no sums to widen, and adds 16 to set up and requantize."""


def pool(layer: Layer, op: PoolOp, target: Target) -> Variants:
    kernel = _Pool(layer, op, target)
    if kernel.pixel_bytes % 4 or not pools.has_plain_edges(layer, op):
        return []
    if isinstance(op, RunningPoolOp):
        return pools.running_kernel(layer, op, _FOLD_CYCLES * kernel.value_bytes, kernel.fold)
    per_row, finish = _AVERAGE_CYCLES if isinstance(op, QAveragePool) else _MAX_CYCLES
    if kernel.value_bytes == 2 and isinstance(op, QAveragePool):
        per_row, finish = _AVERAGE_16BIT_CYCLES
    cycles = (op.window[0] * (_TAP_CYCLES * op.window[1] + per_row) + finish) * kernel.value_bytes
    return pools.window_kernel(layer, op, cycles, kernel.windows)


@dataclass(frozen=True)
class _Pool:
    layer: Layer
    op: PoolOp
    target: Target

    @property
    def value_bytes(self) -> int:
        return dtype_of(self.layer.inputs[0]).itemsize

    @property
    def pixel_bytes(self) -> int:
        return self.layer.input_shapes[0][3] * self.value_bytes

    @property
    def sums(self) -> tuple[str, ...]:
        """The register for the sum of each channel of a word."""
        return _SUMS[: 4 // self.value_bytes]

    def windows(self, line_buffer_bytes: int) -> Routine:
        purpose = f"Computes an output row of {pools.describe(self.layer, self.op)}."
        f, column = Function("rows_window_fn", purpose, pools.WINDOW_ARGUMENTS, _REGISTER_MAP), 0
        f(f"str r2, {f.slot('rows')}", "mov r12, r3")
        for run in pools.column_runs(self.layer, self.op):
            f.comment("A run of output pixels whose windows are equally wide")
            step = self.op.strides[1] if len(run[0]) == self.op.window[1] else 0
            f.add(_COLUMN, _COLUMN, (run[0].start - column) * self.pixel_bytes)
            if isinstance(self.op, QAveragePool):
                self._prepare_average(f, self.op, len(run[0]))
            f.set("r2", len(run))
            f(f"str r2, {f.slot('pixels')}")
            pixel = f.place()
            f.set(_WORDS_LEFT, self.pixel_bytes // 4)
            word = f.place()
            self._window(f, len(run[0]), line_buffer_bytes)
            _next_word(f, word)
            f.add(_COLUMN, _COLUMN, (step - 1) * self.pixel_bytes)
            f.count_down("pixels", "r2", pixel)
            column = run[0].start + step * len(run)
        return scheduled(f.routine(), self.target)

    def fold(self) -> Routine:
        purpose = f"Takes one input row into {pools.describe(self.layer, self.op)}."
        f = Function("running_fold_fn", purpose, pools.FOLD_ARGUMENTS, _REGISTER_MAP)
        is_average = isinstance(self.op, QAveragePool)
        held = ", ".join(self.sums if is_average else [_EVEN])
        f.set(_WORDS_LEFT, self.pixel_bytes // 4)
        word = f.place()
        f(f"ldm {_OUTPUT}, {{{held}}}")
        self._row(f, _COLUMN, self.op.size[1])
        f(f"stm {_OUTPUT}!, {{{held}}}")
        _next_word(f, word)
        return scheduled(f.routine(), self.target)

    def _prepare_average(self, f: Function, op: QAveragePool, taps: int) -> None:
        """What depends on how many of the window's rows and columns lie on the image."""
        f(f"ldr r2, {f.slot('rows')}")
        f.set("r4", -op.input_zero_point * taps)
        f("mul r4, r4, r2", f"str r4, {f.slot('first sum')}")
        if not op.counted:
            f.set("r4", op.multiplier.item())
        else:
            read = (op.rows_read(y, *self.layer.input_shapes) for y in range(self.layer.steps))
            for rows in sorted({len(each[0]) for each in read if each}):
                f.set("r5", int(op.multiplier[rows * taps - 1]))
                f.add("r6", "r2", -rows)
                f("cmp r6, #0", "it eq", "moveq r4, r5")
        f(f"str r4, {f.slot('multiplier')}")

    def _window(self, f: Function, taps: int, line_buffer_bytes: int) -> None:
        average = self.op if isinstance(self.op, QAveragePool) else None
        f(f"ldr {_ROWS_LEFT}, {f.slot('rows')}", f"mov {_ROW}, {_COLUMN}")
        if average:
            f(f"ldr {_SUMS[0]}, {f.slot('first sum')}")
            f(*(f"mov {register}, {_SUMS[0]}" for register in self.sums[1:]))
        else:
            f(f"mov {_EVEN}, #{'0x80808080' if self.value_bytes == 1 else '0x80008000'}")
        row = f.place()
        self._row(f, _ROW, taps)
        f.add_wrapping(_ROW, row_bytes(self.layer.inputs[0]), line_buffer_bytes, "r12")
        f(f"subs {_ROWS_LEFT}, {_ROWS_LEFT}, #1", f"bne {row}b")
        if average:
            _store_averages(f, average, self.sums)
        else:
            f(f"str {_EVEN}, [{_OUTPUT}], #4")

    def _row(self, f: Function, pointer: str, taps: int) -> None:
        """Take in one word of each of `taps` pixels. The pointer ends where it began."""
        rounds = taps // _MOST_TAPS if taps > _MOST_TAPS else 0
        if rounds:
            f.set(_SPARE[0], rounds)
            f(f"str {_SPARE[0]}, {f.slot('runs')}")
            again = f.place()
            self._run(f, pointer, _MOST_TAPS)
            f.add(pointer, pointer, _MOST_TAPS * self.pixel_bytes)
            f.count_down("runs", _SPARE[0], again)
        if rest := taps - rounds * _MOST_TAPS:
            self._run(f, pointer, rest)
        f.add(pointer, pointer, -rounds * _MOST_TAPS * self.pixel_bytes)

    def _run(self, f: Function, pointer: str, taps: int) -> None:
        is_average = isinstance(self.op, QAveragePool)
        values = f.stream([(pointer, tap * self.pixel_bytes) for tap in range(taps)], _SPARE)
        for tap, x in enumerate(values):
            if not is_average:
                f(f"ssub{8 * self.value_bytes} {_ODD}, {x}, {_EVEN}", f"sel {_EVEN}, {x}, {_EVEN}")
            elif self.value_bytes == 2:
                low, high = self.sums
                f(f"sxtah {low}, {low}, {x}", f"add {high}, {high}, {x}, asr #16")
            elif tap == 0:
                f(f"sxtb16 {_EVEN}, {x}", f"sxtb16 {_ODD}, {x}, ror #8")
            else:
                f(f"sxtab16 {_EVEN}, {_EVEN}, {x}", f"sxtab16 {_ODD}, {_ODD}, {x}, ror #8")
        if is_average and self.value_bytes == 1:
            for low, high, pair in ((*_SUMS[0::2], _EVEN), (*_SUMS[1::2], _ODD)):
                f(f"sxtah {low}, {low}, {pair}", f"add {high}, {high}, {pair}, asr #16")


def _next_word(f: Function, label: int) -> None:
    f(f"add {_COLUMN}, {_COLUMN}, #4", f"subs {_WORDS_LEFT}, {_WORDS_LEFT}, #1", f"bne {label}b")


def _store_averages(f: Function, op: QAveragePool, sums: tuple[str, ...]) -> None:
    f.comment("Requantize and store")
    f(f"ldr r4, {f.slot('multiplier')}")
    f.set("r5", tiles.offset_of(op))
    for register in sums:
        if op.shift:
            f(f"lsl {register}, {register}, #{op.shift}")
        tiles.round_sum(f, op, register, "r4", "r5")
        f(f"{'strb' if op.bits == 8 else 'strh'} {register}, [{_OUTPUT}], #{op.bits // 8}")
