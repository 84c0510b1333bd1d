"""The recurrence of an LSTM, a GRU or a plain RNN in the float graph: one direction, run forwards.

ONNX's own ops cannot stand here. They include the input's product, which is better off as a
convolution, they hide the values that need calibrating, and they lack TFLite's cell clip.
"""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, Shape
from capsc.ir.ops.function import Body, FloatOp
from capsc.ir.ops.recurrent import GATES, Cell

CELL_CLIP_KEY = "ai.capsc.cell_clip"
"""In an LSTM node's metadata: the bound on its cell state. ONNX's `clip` bounds the gates."""
STATE_QPARAMS_KEY = "ai.capsc.state_grids"
"""In an LSTM node's metadata: the [scale, zero point, bits] to which its source rounds the hidden
state and the cell state in every step, as a JSON list of the two."""

GATE_FUNCTIONS = ("Sigmoid", "HardSigmoid")
FUNCTIONS = (*GATE_FUNCTIONS, "Tanh", "ScaledTanh", "Relu", "Affine")
FUNCTION_COUNTS = {"LSTM": 3, "GRU": 2, "RNN": 1}


@dataclass(frozen=True)
class Activation:
    """One of `FUNCTIONS`, as ONNX defines it, after its input is clipped to ±`clip`."""

    name: str
    alpha: float = 1
    beta: float = 0
    clip: float = math.inf

    def __call__(self, x: Array) -> Array:
        x = np.clip(x, -self.clip, self.clip)
        match self.name:
            case "Sigmoid":
                return np.asarray((1 + np.tanh(x / 2)) / 2)
            case "HardSigmoid":
                return np.clip(self.alpha * x + self.beta, 0, 1)
            case "Tanh":
                return np.asarray(np.tanh(x))
            case "ScaledTanh":
                return np.asarray(self.alpha * np.tanh(self.beta * x))
            case "Relu":
                return np.asarray(np.maximum(x, 0))
        return np.asarray(self.alpha * x + self.beta)

    def spell(self, b: Body, x: str) -> str:
        if self.clip < math.inf:
            x = b("Clip", x, b.number(-self.clip), b.number(self.clip))
        if self.name == "ScaledTanh":
            return b("Mul", b("Tanh", b("Mul", x, b.number(self.beta))), b.number(self.alpha))
        if self.name == "Affine":
            return b("Add", b("Mul", x, b.number(self.alpha)), b.number(self.beta))
        if self.name == "HardSigmoid":
            return b(self.name, x, alpha=self.alpha, beta=self.beta)
        return b(self.name, x)


@dataclass(frozen=True, eq=False, kw_only=True)
class Recurrence(FloatOp):
    """Inputs: the projection of `QRecurrent` with its channels first, then the initial states.

    The states are the hidden one and an LSTM's cell, each [batch, units], constant or computed.
    Outputs: every hidden state, as [steps, batch, units]; the last of each state; and, only for
    calibration, every candidate and every cell state.
    """

    cell: Cell
    weights: Array
    """[gates · units, units]"""
    reset_bias: Array | None = None
    """As in `QRecurrent`: a GRU has one if and only if it is linear before the reset."""
    peepholes: Array | None = None
    """[3, units]"""
    batch: int
    functions: tuple[str, ...]
    """For the gates, the candidate and the cell; an RNN has only the candidate's."""
    alphas: tuple[float, ...]
    betas: tuple[float, ...]
    clip: float = 0.0
    """The bound on the sums of the gates and the candidate, or 0 for none."""
    cell_clip: float = 0.0
    coupled: int = 0

    @property
    def units(self) -> int:
        return int(self.weights.shape[1])

    @property
    def state_count(self) -> int:
        return 2 if self.cell == "LSTM" else 1

    @property
    def gate(self) -> Activation:
        return self._activation(0, self.clip)

    @property
    def candidate(self) -> Activation:
        return self._activation(0 if self.cell == "RNN" else 1, self.clip)

    @property
    def cell_activation(self) -> Activation:
        return self._activation(2, 0)

    def _activation(self, at: int, clip: float) -> Activation:
        return Activation(self.functions[at], self.alphas[at], self.betas[at], clip or math.inf)

    def output_shapes(self, *inputs: Shape) -> list[Shape]:
        state = (self.batch, self.units)
        sequence = (math.prod(inputs[0][2:]) // self.batch, *state)
        return [sequence, *[state] * self.state_count, *[sequence] * self.state_count]

    def fits(self, inputs: list[Shape]) -> bool:
        """Whether its fields agree with one another, and with its node's inputs, constants last."""
        if self.weights.ndim != 2 or self.batch < 1 or len(inputs[0]) != 4:
            return False
        rows, settings = GATES[self.cell] * self.units, (self.functions, self.alphas, self.betas)
        return (
            inputs[0][:2] == (1, rows) == (1, len(self.weights))
            and inputs[0][3] % self.batch == 0
            and inputs[1:-3] == [(self.batch, self.units)] * self.state_count
            and {len(each) for each in settings} == {FUNCTION_COUNTS[self.cell]}
            and set(self.functions) <= set(FUNCTIONS)
            and (self.cell == "RNN" or self.functions[0] in GATE_FUNCTIONS)
            and (self.reset_bias is None or self.reset_bias.shape == (self.units,))
            and (self.peepholes is None or self.peepholes.shape == (3, self.units))
            and min(self.clip, self.cell_clip) >= 0
        )

    def body(self, b: Body, *inputs: str) -> list[str]:
        projection, *initial, weights, reset_bias, peepholes = inputs
        gates = GATES[self.cell]
        pixels = b("Transpose", projection, perm=[0, 2, 3, 1])
        steps = b("Reshape", pixels, b.ints(-1, self.batch, gates, self.units))
        stacked = b("Reshape", weights, b.ints(gates, self.units, self.units))
        transposed = b("Transpose", stacked, perm=[0, 2, 1])
        matrices = [_item(b, transposed, gate) for gate in range(gates)]

        if self.cell == "GRU" and self.functions == ("Sigmoid", "Tanh") and not self.clip:
            sequence, last = self._onnx_gru(b, steps, initial[0], weights, reset_bias)
            before = b("Concat", b("Unsqueeze", initial[0], b.ints(0)), sequence, axis=0)
            before = b("Slice", before, b.ints(0), b.ints(-1))
            sums = [_item(b, steps, gate, axis=2) for gate in range(gates)]
            return [sequence, last, self._gru(b, sums, matrices, before, reset_bias)[1]]

        def step(b: Body, *carried: str) -> list[str]:
            *states, x = carried
            sums = [_item(b, x, gate, axis=1) for gate in range(gates)]
            if self.cell == "GRU":
                hidden, *inner = self._gru(b, sums, matrices, states[0], reset_bias)
                return [hidden, hidden, *inner]
            sums = [
                b("Add", x, b("MatMul", states[0], w)) for x, w in zip(sums, matrices, strict=True)
            ]
            if self.cell == "RNN":
                return [self.candidate.spell(b, sums[0])] * 3
            hidden, cell, candidate = self._lstm(b, sums, states[1], peepholes)
            return [hidden, cell, hidden, candidate, cell]

        results = b.scan(step, initial, steps)
        count = self.state_count
        return [results[count], *results[:count], *results[count + 1 :]]

    def _onnx_gru(self, b: Body, steps: str, first: str, weights: str, bias: str) -> list[str]:
        """Every hidden state and the last, by ONNX's own op, which is far quicker than a Scan.

        Its input weights are the identity, as `steps` are projected already.
        """
        rows, front = len(self.weights), b.ints(0)
        operands = [b("EyeLike", b("ConstantOfShape", b.ints(rows, rows))), weights, "", "", first]
        if self.reset_bias is not None:
            operands[2] = b("Pad", bias, b.ints(2 * rows - self.units, 0))
        x = b("Reshape", steps, b.ints(-1, self.batch, rows))
        inputs = [x, *(each and b("Unsqueeze", each, front) for each in operands)]
        form = {"hidden_size": self.units, "linear_before_reset": int(self.reset_bias is not None)}
        sequence, last = b.node("GRU", inputs, form, 2)
        return [b("Squeeze", sequence, b.ints(1)), b("Squeeze", last, front)]

    def _gru(self, b: Body, x: list[str], matrices: list[str], hidden: str, bias: str) -> list[str]:
        update, reset = (
            self.gate.spell(b, b("Add", x[gate], b("MatMul", hidden, matrices[gate])))
            for gate in (0, 1)
        )
        if self.reset_bias is None:
            recurrent = b("MatMul", b("Mul", reset, hidden), matrices[2])
        else:
            recurrent = b("Mul", reset, b("Add", b("MatMul", hidden, matrices[2]), bias))
        candidate = self.candidate.spell(b, b("Add", x[2], recurrent))
        return [b("Add", candidate, b("Mul", update, b("Sub", hidden, candidate))), candidate]

    def _lstm(self, b: Body, sums: list[str], cell: str, peepholes: str) -> list[str]:
        def gate(number: int, cell: str) -> str:
            x = sums[number]
            if self.peepholes is not None:
                x = b("Add", x, b("Mul", _item(b, peepholes, number), cell))
            return self.gate.spell(b, x)

        admit, candidate = gate(0, cell), self.candidate.spell(b, sums[3])
        keep = b("Sub", b.number(1), admit) if self.coupled else gate(2, cell)
        cell = b("Add", b("Mul", keep, cell), b("Mul", admit, candidate))
        if self.cell_clip:
            cell = b("Clip", cell, b.number(-self.cell_clip), b.number(self.cell_clip))
        return [b("Mul", gate(1, cell), self.cell_activation.spell(b, cell)), cell, candidate]


def _item(b: Body, x: str, index: int, axis: int = 0) -> str:
    return b("Gather", x, b("Constant", value=ir.tensor(np.array(index, np.int64))), axis=axis)
