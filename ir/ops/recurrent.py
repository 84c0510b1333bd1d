"""The recurrence of an LSTM, a GRU or a plain RNN, in integers. docs/recurrent.md derives it.

A convolution has already multiplied each step's input by its weights, and added the biases. That
*projection* is an int16 image whose pixels are [step][batch item], in rows of whole steps, and
whose channels are [gate][unit] with the gates in ONNX's order. Each gate's sum is

    (Σ weights · hidden) · multiplier / 2^16 + projection · 2^input_shift

and a table turns it into a value. A gate from 0 to 1 is held negated in Q15, where 1 is exact, so
that a state does not leak through a gate that is shut. No product has more than 32 bits, or 48
of which the low 16 are dropped.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from capsc.ir.arithmetic import clamp, round_shift
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.base import sparse
from capsc.ir.ops.integer import IntegerOp

Cell = Literal["LSTM", "GRU", "RNN"]

GATES = {"LSTM": 4, "GRU": 3, "RNN": 1}
"""The rows of weights that each unit has: input, output, forget and candidate; update, reset and
candidate; or the candidate alone."""
GATE_BITS = 15
SEGMENT_BITS = 8
"""A table has 2^8 straight segments, half of them below zero, and one more entry than that."""
NARROW_HIDDEN_SHIFT = 7
"""An int8 hidden state enters the product as (hidden − zero point) · 2^7, which fills an int16."""


def multiply_high(x: Array, factor: Array | int) -> Array:
    """⌊x · factor / 2^16⌋ for an int32 and an int16: SMULWB, or two 32-bit multiplies."""
    return np.asarray(x * np.asarray(factor, np.int64) >> 16)


def look_up(table: Array, x: Array, shift: int) -> Array:
    """Interpolate in a table whose knots are 2^shift apart. Its ends extend for ever."""
    reach = 1 << shift + SEGMENT_BITS - 1
    position = clamp(x, -reach, reach - 1) + reach
    segment, fraction = position >> shift, (position << 16 >> shift) & 0xFFFF
    left = table[segment].astype(np.int64)
    return np.asarray(left + multiply_high(fraction, table[segment + 1] - left))


@dataclass(frozen=True, eq=False, kw_only=True)
class QRecurrent(IntegerOp):
    """Inputs: the projection, then each initial state that is not a constant, as [batch, units].

    Outputs: every hidden state, laid out like the projection; the last hidden state; and an LSTM's
    last cell state. Hidden states have `bits`, which only an LSTM may set to 8, and cells have 16.
    """

    cell: Cell
    batch: int = 1
    weights: Array
    """int8 [gates · units, units], within ±127. A row's absolute values sum to under 2^16."""
    multiplier: Array
    """int16, one for each row of weights."""
    input_shift: int
    candidate_table: Array
    """int16. Neighbouring entries of any table differ by an int16."""
    candidate_shift: int
    """From 1 to 24, as for each table."""
    gate_table: Array | None = None
    gate_shift: int = 1
    initial_hidden: Array | None = None
    initial_cell: Array | None = None
    kept_bytes: int = sparse(0)
    """Room in the arena where a backend may keep weights from the first step to the last."""

    reset_bias: Array | None = None
    """int32 [units], for a GRU whose reset gate scales the candidate's product and this bias.
    With None, the gate scales the hidden state before that product."""

    cell_table: Array | None = None
    cell_shift: int = 1
    update_shift: int = 1
    """log2 of the cell's scale over the candidate's; at least 1."""
    cell_limit: int = 1 << 15
    coupled: int = 0
    """1 if the forget gate is one less the input gate."""
    peepholes: Array | None = None
    """int16 [3, units], for the input, output and forget gates."""
    peephole_shift: int = 0
    hidden_multiplier: int = -(1 << 15)
    """An int16. It is negative, as the output gate is."""
    hidden_shift: int = 14
    """From 1 to 22."""
    zero_point: int = 0
    """Of an int8 hidden state."""

    @property
    def units(self) -> int:
        return int(self.weights.shape[1])

    @property
    def initial_states(self) -> list[Array | None]:
        """The hidden state and an LSTM's cell state, with None for one that is an input."""
        return [self.initial_hidden, self.initial_cell][: 2 if self.cell == "LSTM" else 1]

    @property
    def resets_first(self) -> bool:
        """Whether it is a GRU whose candidate's product must wait for the reset gate."""
        return self.cell == "GRU" and self.reset_bias is None

    @property
    def hidden_offset(self) -> int:
        """What an LSTM adds before `hidden_shift`: a half for rounding, and the zero point."""
        return (2 * self.zero_point + 1) << self.hidden_shift - 1

    def label(self, *inputs: Shape) -> str:
        return self.cell

    def output_shapes(self, *inputs: Shape) -> list[Shape]:
        states = [(self.batch, self.units)] * len(self.initial_states)
        return [(*inputs[0][:3], self.units), *states]

    def macs(self, *inputs: Shape) -> int:
        return math.prod(inputs[0][:3]) * self.weights.size

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        return [range(row, row + 1), *[range(row == 0)] * (len(inputs) - 1)]

    def accumulator_bytes(self, *inputs: Shape) -> int:
        return self.kept_bytes

    def run(self, *inputs: Array) -> Array:
        return self.run_all(*inputs)[0]

    def run_all(self, *inputs: Array) -> list[Array]:
        projection, *given = inputs
        shape = (len(projection), self.batch, self.units)
        states = [
            np.broadcast_to(given.pop(0) if constant is None else constant, shape).astype(np.int64)
            for constant in self.initial_states
        ]
        steps = projection.reshape(shape[0], -1, self.batch, GATES[self.cell], self.units)
        cells: dict[str, Callable[..., list[Array]]] = {
            "LSTM": self._lstm,
            "GRU": self._gru,
            "RNN": self._rnn,
        }
        step = cells[self.cell]
        weights, sequence = self.weights.T.astype(np.float64), []
        for x in steps.transpose(1, 3, 0, 2, 4):
            states = step(weights, x.astype(np.int64) << self.input_shift, *states)
            sequence.append(states[0].astype(self.dtype))
        y = np.stack(sequence, 1).reshape(*projection.shape[:-1], self.units)
        return [y, sequence[-1], *(cell.astype(np.int16) for cell in states[1:])]

    def _products(self, weights: Array, hidden: Array) -> Array:
        """[gates, samples, batch, units]. float64 holds the sums exactly."""
        scaled = multiply_high((hidden @ weights).astype(np.int64), self.multiplier)
        return scaled.reshape(*hidden.shape[:2], -1, self.units).transpose(2, 0, 1, 3)

    def _gate(self, sums: Array) -> Array:
        assert self.gate_table is not None
        return look_up(self.gate_table, sums, self.gate_shift)

    def _candidate(self, sums: Array) -> Array:
        return look_up(self.candidate_table, sums, self.candidate_shift)

    def _peep(self, gate: int, cell: Array) -> Array | int:
        return 0 if self.peepholes is None else self.peepholes[gate] * cell >> self.peephole_shift

    def _rnn(self, weights: Array, x: Array, hidden: Array) -> list[Array]:
        return [self._candidate(x[0] + self._products(weights, hidden)[0])]

    def _gru(self, weights: Array, x: Array, hidden: Array) -> list[Array]:
        products = self._products(weights, hidden)
        update, reset = self._gate(x[:2] + products[:2])
        if self.reset_bias is None:
            recurrent = self._products(weights, round_shift(-reset * hidden, GATE_BITS))[2]
        else:
            recurrent = -2 * multiply_high(products[2] + self.reset_bias, reset)
        candidate = self._candidate(x[2] + recurrent)
        return [candidate + round_shift(update * (candidate - hidden), GATE_BITS)]

    def _lstm(self, weights: Array, x: Array, hidden: Array, cell: Array) -> list[Array]:
        assert self.cell_table is not None
        if self.bits == 8:
            hidden = hidden - self.zero_point << NARROW_HIDDEN_SHIFT
        sums = x + self._products(weights, hidden)
        admit = self._gate(sums[0] + self._peep(0, cell))
        if self.coupled:
            keep = -(1 << GATE_BITS) - admit
        else:
            keep = self._gate(sums[2] + self._peep(2, cell))
        negated = keep * cell + (admit * self._candidate(sums[3]) >> self.update_shift)
        limit = self.cell_limit
        cell = clamp(round_shift(-negated, GATE_BITS), -limit, min(limit, (1 << 15) - 1))
        emit = self._gate(sums[1] + self._peep(1, cell))
        product = emit * look_up(self.cell_table, cell, self.cell_shift)
        scaled = multiply_high(product, self.hidden_multiplier) + self.hidden_offset
        return [self.saturate(scaled >> self.hidden_shift).astype(np.int64), cell]
