"""The cells of recurrent layers, one unit at a time.

A table's word holds a segment's start and its rise, so one SMLAWT interpolates. It leaves the
result in the low half of a register, where the 16-bit multiplies read it.
"""

from capsc.backends.arm import recurrent as shared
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
from capsc.backends.arm.thumb import Function
from capsc.backends.common.recurrent import Cells
from capsc.backends.common.routine import Routine
from capsc.ir.ops import QRecurrent
from capsc.ir.ops.recurrent import GATE_BITS, NARROW_HIDDEN_SHIFT, SEGMENT_BITS

_A, _B, _C, _D, _E, _F = (f"r{n}" for n in range(7, 13))
_HALF = f"#{1 << GATE_BITS - 1}"
_FRACTION_BITS = 16
_UNIT_CYCLES = {"LSTM": 66, "GRU": 42, "RNN": 18}
"""About 9 for each table and its sum, 6 for the loop, and the rest to combine and store."""

Lookup = tuple[str, str, int]
"""The register that is replaced by its function, that of the table, and the table's shift."""


def cells(op: QRecurrent) -> Cells:
    return shared.tuned_cells(op, _routine, _UNIT_CYCLES)


def _routine(op: QRecurrent, role: str) -> Routine:
    f = Function(
        "recurrent_cell_fn",
        f"{shared.PURPOSES[role]} of {op.units} units.",
        shared.ARGUMENTS,
        {**shared.REGISTER_MAP, "r7-r12": "sums, then gates and states", "lr": "units left"},
    )
    shared.load_pointers(f, op, _A)
    if role == "lstm":
        f(f"str {_A}, {f.slot('cell table')}")
    f.set("lr", op.units)
    again = f.place()
    {"lstm": _lstm, "gru": _gru, "reset": _reset, "rnn": _rnn}[role](f, op)
    f(f"adds {INPUT}, #2", f"adds {SUMS}, #4", "subs lr, lr, #1", f"bne {again}b")
    return f.routine()


def _load_sums(f: Function, op: QRecurrent, gates: dict[int, tuple[str, str]]) -> None:
    """For each gate, its whole sum into the first of two registers."""
    f.load((total, sum_at(op, gate)) for gate, (total, _) in gates.items())
    f.load(((x, input_at(op, gate)) for gate, (_, x) in gates.items()), "ldrsh")
    for total, x in gates.values():
        f(f"add {total}, {total}, {x}, lsl #{op.input_shift}")


def _look_up(f: Function, lookups: list[Lookup], spare: list[str]) -> None:
    """Several at once, so that their loads run together."""
    for (x, _, shift), entry in zip(lookups, spare, strict=True):
        fraction = min(shift, _FRACTION_BITS)
        dropped = f", asr #{shift - fraction}" * (shift > fraction)
        f(f"ssat {x}, #{SEGMENT_BITS + fraction}, {x}{dropped}", f"asr {entry}, {x}, #{fraction}")
    for x, _, shift in lookups:
        if shift < _FRACTION_BITS:
            f(f"lsl {x}, {x}, #{_FRACTION_BITS - shift}")
        f(f"uxth {x}, {x}")
    for (_, table, _), entry in zip(lookups, spare, strict=True):
        f(f"ldr {entry}, [{table}, {entry}, lsl #2]")
    for (x, _, _), entry in zip(lookups, spare, strict=True):
        f(f"smlawt {x}, {x}, {entry}, {entry}")


def _gate(op: QRecurrent, x: str) -> Lookup:
    return x, GATE_TABLE, op.gate_shift


def _candidate(op: QRecurrent, x: str) -> Lookup:
    return x, CANDIDATE_TABLE, op.candidate_shift


def _store_hidden(f: Function, x: str) -> None:
    f(f"strh {x}, [{HIDDEN}], #2", f"strh {x}, [{OUTPUT}], #2")


def _rnn(f: Function, op: QRecurrent) -> None:
    _load_sums(f, op, {0: (_A, _B)})
    _look_up(f, [_candidate(op, _A)], [_B])
    _store_hidden(f, _A)


def _reset(f: Function, op: QRecurrent) -> None:
    f(f"ldrsh {_C}, [{HIDDEN}], #2")
    _load_sums(f, op, {1: (_A, _B)})
    _look_up(f, [_gate(op, _A)], [_B])
    f(f"smulbb {_A}, {_A}, {_C}", f"rsb {_A}, {_A}, {_HALF}", f"asr {_A}, {_A}, #{GATE_BITS}")
    f(f"strh {_A}, [{OTHER}], #2")


def _gru(f: Function, op: QRecurrent) -> None:
    update, reset, candidate = _A, _B, _C
    if op.resets_first:
        _load_sums(f, op, {0: (update, _D), 2: (candidate, _E)})
        _look_up(f, [_gate(op, update), _candidate(op, candidate)], [_D, _E])
        f(f"ldrsh {_E}, [{HIDDEN}]")
    else:
        f(f"ldr {_F}, [{OTHER}], #4")
        f.load([(candidate, sum_at(op, 2))])
        _load_sums(f, op, {0: (update, _D), 1: (reset, _E)})
        _look_up(f, [_gate(op, update), _gate(op, reset)], [_D, _E])
        f.comment("The candidate")
        f.load([(_D, input_at(op, 2)), (_E, (HIDDEN, 0))], "ldrsh")
        f(f"add {candidate}, {candidate}, {_F}", f"smulwb {candidate}, {candidate}, {reset}")
        f(f"lsl {_D}, {_D}, #{op.input_shift}", f"sub {candidate}, {_D}, {candidate}, lsl #1")
        _look_up(f, [_candidate(op, candidate)], [_D])
    f.comment("candidate + update * (hidden - candidate)")
    f(f"smulbb {_E}, {update}, {_E}", f"rsb {_E}, {_E}, {_HALF}")
    f(f"smlabb {_E}, {update}, {candidate}, {_E}", f"add {_E}, {candidate}, {_E}, asr #{GATE_BITS}")
    _store_hidden(f, _E)


def _lstm(f: Function, op: QRecurrent) -> None:
    admit, keep, candidate = _A, _B, _C
    _load_sums(f, op, {0: (admit, _D), 2: (keep, _E), 3: (candidate, _F)})
    _look_up(f, [_gate(op, admit), _gate(op, keep), _candidate(op, candidate)], [_D, _E, _F])
    f.comment("The cell state")
    f(f"smulbb {admit}, {admit}, {candidate}")
    cell, emit, cell_table = _D, _E, _C
    f(f"ldrsh {cell}, [{OTHER}]", f"ldr {cell_table}, {f.slot('cell table')}")
    _load_sums(f, op, {1: (emit, _F)})
    f(f"smulbb {cell}, {keep}, {cell}", f"add {cell}, {cell}, {admit}, asr #{op.update_shift}")
    f(f"rsb {cell}, {cell}, {_HALF}", f"ssat {cell}, #16, {cell}, asr #{GATE_BITS}")
    if op.cell_limit < 1 << 15:
        f.set(_A, op.cell_limit)
        f(f"cmp {cell}, {_A}", "it gt", f"movgt {cell}, {_A}")
        f(f"cmn {cell}, {_A}", "it lt", f"rsblt {cell}, {_A}, #0")
    f(f"strh {cell}, [{OTHER}], #2")
    f.comment("The hidden state")
    _look_up(f, [_gate(op, emit), (cell, cell_table, op.cell_shift)], [_A, _B])
    f.set(_B, op.hidden_multiplier & 0xFFFF)
    f.set(_C, op.hidden_offset)
    f(f"smulbb {_A}, {emit}, {cell}", f"smlawb {_A}, {_A}, {_B}, {_C}")
    f(f"ssat {_A}, #{op.bits}, {_A}, asr #{op.hidden_shift}")
    if op.bits == 16:
        _store_hidden(f, _A)
        return
    f(f"strb {_A}, [{OUTPUT}], #1")
    f.add(_A, _A, -op.zero_point)
    f(f"lsl {_A}, {_A}, #{NARROW_HIDDEN_SHIFT}", f"strh {_A}, [{HIDDEN}], #2")
