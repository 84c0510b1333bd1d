"""The cells of recurrent layers, four units at a time. A gather load reads the tables."""

from capsc.backends.arm import recurrent as shared
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.arm.recurrent import (
    CANDIDATE_TABLE,
    GATE_TABLE,
    HIDDEN,
    INPUT,
    OTHER,
    OUTPUT,
    SUMS,
    input_at,
    sum_at,
)
from capsc.backends.arm.thumb import Address
from capsc.backends.common.recurrent import Cells
from capsc.backends.common.routine import Routine
from capsc.ir.ops import QRecurrent
from capsc.ir.ops.recurrent import GATE_BITS, NARROW_HIDDEN_SHIFT, SEGMENT_BITS

_ADDRESS, _CELL_TABLE, _INPUT_SCALE, _OFFSET, _ZERO_POINT, _COUNT = (f"r{n}" for n in range(7, 13))
_LOW, _HIGH, _MULTIPLIER = "q5", "q6", "q7"
_LARGEST_OFFSET = 127
"""Of a vector load, in elements of memory."""
_UNIT_CYCLES = {"LSTM": 40, "GRU": 25, "RNN": 8}
"""A quarter of about 28 for each table and its sum, and of the instructions that combine them."""


def cells(op: QRecurrent) -> Cells:
    return shared.tuned_cells(op, _routine, _UNIT_CYCLES)


def _routine(op: QRecurrent, role: str) -> Routine:
    f = VectorFunction(
        "recurrent_cell_fn",
        f"{shared.PURPOSES[role]} of {op.units} units.",
        shared.ARGUMENTS,
        {
            **shared.REGISTER_MAP,
            _ADDRESS: "an address that no offset reaches",
            _CELL_TABLE: "the middle of the cell's table",
            _INPUT_SCALE: "the factor of the input's products",
            f"{_MULTIPLIER} {_OFFSET} {_ZERO_POINT}": "the hidden state's multiplier, offset and"
            " zero point",
            f"{_COUNT} lr": "the number of units, and those left",
            "q0 q1": "the terms of a sum, and a table's segment",
            "q2-q4": "sums, then gates and states",
            f"{_LOW} {_HIGH}": "the limits of the cell state",
        },
    )
    shared.load_pointers(f, op, _CELL_TABLE)
    if role == "lstm":
        f.splat(_LOW, -op.cell_limit, _COUNT)
        f.splat(_HIGH, min(op.cell_limit, (1 << 15) - 1), _COUNT)
        f.splat(_MULTIPLIER, op.hidden_multiplier << 16, _COUNT)
        f.set(_OFFSET, op.hidden_offset)
        f.set(_ZERO_POINT, op.zero_point)
    f.set(_INPUT_SCALE, 1 << op.input_shift)
    f.set(_COUNT, op.units)
    with f.over_lanes(_COUNT, 32):
        {"lstm": _lstm, "gru": _gru, "reset": _reset, "rnn": _rnn}[role](f, op)
        f.add(INPUT, INPUT, 8)
        f.add(SUMS, SUMS, 16)
    return f.routine()


def _load(f: VectorFunction, q: str, address: Address, size: int) -> None:
    """Four values of `size` bytes, each into a 32-bit lane."""
    base, offset = address
    if offset > _LARGEST_OFFSET * size:
        f.add(_ADDRESS, base, offset)
        base, offset = _ADDRESS, 0
    f(f"{'vldrh.s32' if size == 2 else 'vldrw.u32'} {q}, [{base}, #{offset}]")


def _add_input(f: VectorFunction, op: QRecurrent, q: str, gate: int) -> None:
    _load(f, "q0", input_at(op, gate), 2)
    f(f"vmla.s32 {q}, q0, {_INPUT_SCALE}")


def _look_up(f: VectorFunction, q: str, table: str, shift: int) -> None:
    """Replace `q` by its function. The saturating shift puts the segment in the top byte."""
    spare, fraction = 32 - SEGMENT_BITS, min(shift, 16)
    f(f"vqshl.s32 {q}, {q}, #{spare - shift}", f"vshr.s32 q0, {q}, #{spare}")
    f(f"vldrw.u32 q1, [{table}, q0, uxtw #2]")
    f(f"vshl.i32 {q}, {q}, #{SEGMENT_BITS}", f"vshr.u32 {q}, {q}, #{32 - fraction}")
    f("vshr.s32 q0, q1, #16", f"vmul.i32 {q}, {q}, q0", "vmovlb.s16 q1, q1")
    f(f"vshr.s32 {q}, {q}, #{fraction}", f"vadd.i32 {q}, {q}, q1")


def _gate(f: VectorFunction, op: QRecurrent, q: str, gate: int) -> None:
    _load(f, q, sum_at(op, gate), 4)
    _add_input(f, op, q, gate)
    _look_up(f, q, GATE_TABLE, op.gate_shift)


def _candidate(f: VectorFunction, op: QRecurrent, q: str, gate: int) -> None:
    """`q` holds the hidden state's term already."""
    _add_input(f, op, q, gate)
    _look_up(f, q, CANDIDATE_TABLE, op.candidate_shift)


def _store_hidden(f: VectorFunction, q: str) -> None:
    f.move("vstrh.32", q, HIDDEN, 8)
    f.move("vstrh.32", q, OUTPUT, 8)


def _rnn(f: VectorFunction, op: QRecurrent) -> None:
    _load(f, "q2", sum_at(op, 0), 4)
    _candidate(f, op, "q2", 0)
    _store_hidden(f, "q2")


def _reset(f: VectorFunction, op: QRecurrent) -> None:
    _gate(f, op, "q2", 1)
    f.move("vldrh.s32", "q3", HIDDEN, 8)
    f("vneg.s32 q2, q2", "vmul.i32 q2, q2, q3", f"vrshr.s32 q2, q2, #{GATE_BITS}")
    f.move("vstrh.32", "q2", OTHER, 8)


def _gru(f: VectorFunction, op: QRecurrent) -> None:
    _load(f, "q3", sum_at(op, 2), 4)
    if not op.resets_first:
        f.comment("The reset gate scales the candidate's product")
        f.move("vldrw.u32", "q4", OTHER, 16)
        _gate(f, op, "q2", 1)
        f("vadd.i32 q3, q3, q4", "vshl.i32 q2, q2, #16", "vmulh.s32 q3, q3, q2")
        f("vneg.s32 q3, q3", "vadd.i32 q3, q3, q3")
    _candidate(f, op, "q3", 2)
    _gate(f, op, "q2", 0)
    f.comment("candidate + update * (hidden - candidate)")
    _load(f, "q4", (HIDDEN, 0), 2)
    f("vsub.i32 q4, q3, q4", "vmul.i32 q4, q4, q2", f"vrshr.s32 q4, q4, #{GATE_BITS}")
    f("vadd.i32 q4, q4, q3")
    _store_hidden(f, "q4")


def _lstm(f: VectorFunction, op: QRecurrent) -> None:
    f.comment("The cell state")
    _gate(f, op, "q2", 0)
    _load(f, "q3", sum_at(op, 3), 4)
    _candidate(f, op, "q3", 3)
    f("vmul.i32 q2, q2, q3", f"vshr.s32 q2, q2, #{op.update_shift}")
    _gate(f, op, "q3", 2)
    _load(f, "q4", (OTHER, 0), 2)
    f("vmul.i32 q4, q4, q3", "vadd.i32 q4, q4, q2", "vneg.s32 q4, q4")
    f(f"vrshr.s32 q4, q4, #{GATE_BITS}", f"vmax.s32 q4, q4, {_LOW}", f"vmin.s32 q4, q4, {_HIGH}")
    f.move("vstrh.32", "q4", OTHER, 8)
    f.comment("The hidden state")
    _look_up(f, "q4", _CELL_TABLE, op.cell_shift)
    _gate(f, op, "q2", 1)
    f("vmul.i32 q2, q2, q4", f"vmulh.s32 q2, q2, {_MULTIPLIER}", f"vadd.i32 q2, q2, {_OFFSET}")
    f(f"vshr.s32 q2, q2, #{op.hidden_shift}", "vqmovnb.s32 q2, q2")
    if op.bits == 16:
        _store_hidden(f, "q2")
        return
    f("vqmovnb.s16 q2, q2")
    f.move("vstrb.32", "q2", OUTPUT, 4)
    f("vmovlb.s8 q2, q2", f"vsub.i32 q2, q2, {_ZERO_POINT}")
    f(f"vshl.i32 q2, q2, #{NARROW_HIDDEN_SHIFT}")
    f.move("vstrh.32", "q2", HIDDEN, 8)
