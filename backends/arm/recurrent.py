"""What the DSP and the Helium cells of recurrent layers share: their pointers and their choice."""

from collections.abc import Callable, Mapping

from capsc.backends.arm.thumb import Address, Function
from capsc.backends.common.recurrent import Cells, portable_cells, stride_of
from capsc.backends.common.routine import Routine
from capsc.ir.ops import QRecurrent

GATE_TABLE, INPUT, SUMS, HIDDEN, OUTPUT, OTHER, CANDIDATE_TABLE = (f"r{n}" for n in range(7))
REGISTER_MAP = {
    GATE_TABLE: "the middle of the gates' table",
    INPUT: "the input's products, advancing",
    SUMS: "the hidden state's products, advancing",
    HIDDEN: "the hidden state, advancing",
    OUTPUT: "the output, advancing",
    OTHER: "an LSTM's cell state, or a GRU's reset bias or reset * hidden, advancing",
    CANDIDATE_TABLE: "the middle of the candidate's table",
}
ARGUMENTS = ("the layer's capsc_recurrent", "the capsc_recurrent_step")
PURPOSES = {
    "lstm": "The gates and the new states of an LSTM",
    "gru": "The gates and the new hidden state of a GRU",
    "reset": "The reset gate times the hidden state of a GRU",
    "rnn": "The new hidden state of an RNN",
}
_HALF_TABLE_BYTES = 128 * 4
_CANDIDATE_FIELD, _CELL_FIELD, _RESET_BIAS_FIELD = 4, 8, 12
"""Offsets in a `capsc_recurrent`, which starts with the gates' table."""


def load_pointers(f: Function, op: QRecurrent, cell_table: str) -> None:
    """Fill the registers of `REGISTER_MAP` from the arguments, and `cell_table` for an LSTM."""
    f(f"ldm r1, {{{INPUT}, {SUMS}, {HIDDEN}, {OUTPUT}, {OTHER}}}")
    tables = {CANDIDATE_TABLE: _CANDIDATE_FIELD}
    tables |= {cell_table: _CELL_FIELD} if op.cell == "LSTM" else {}
    tables |= {GATE_TABLE: 0} if op.cell != "RNN" else {}
    if op.reset_bias is not None:
        f.load([(OTHER, ("r0", _RESET_BIAS_FIELD))])
    f.load((register, ("r0", offset)) for register, offset in tables.items())
    for register in tables:
        f.add(register, register, _HALF_TABLE_BYTES)


def input_at(op: QRecurrent, gate: int) -> Address:
    return INPUT, 2 * gate * op.units


def sum_at(op: QRecurrent, gate: int) -> Address:
    return SUMS, 4 * gate * stride_of(op)


def tuned_cells(
    op: QRecurrent, routine: Callable[[QRecurrent, str], Routine], cycles: Mapping[str, float]
) -> Cells:
    """Peepholes and coupled gates are rare, and are left to the portable cell."""
    if op.peepholes is not None or op.coupled:
        return portable_cells(op)
    return Cells(lambda ctx, role: routine(op, role).define(ctx, role), cycles[op.cell])
