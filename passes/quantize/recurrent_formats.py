"""The fixed-point formats within a recurrent layer, and the tables of its activations.

Every scale is a power of two, unless the source model fixed the hidden state's. A *reach* is the
largest magnitude that an int16 of some format holds.
"""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, constant_of, name_of, shape_of
from capsc.ir.ops import Recurrence
from capsc.ir.ops.recurrence import Activation
from capsc.ir.ops.recurrent import NARROW_HIDDEN_SHIFT, SEGMENT_BITS
from capsc.ir.quantization import QuantParams, Range, Ranges, find_qparams
from capsc.passes.quantize.qparams import HEADROOM, WIDE_BITS
from capsc.passes.quantize.quantizer import Uncalibrated

LARGEST_ROW_SUM = (1 << 16) - 1
"""Of a row's absolute weights: its product with any int16 values then fits 32 bits."""
_STEPS = 1 << 15
"""Of an int16, on each side of zero."""
_FINEST_SUM_BITS = 22
"""The most fractional bits in a gate's sum. Tables read no more than 20."""
_TERM_BITS = 28
"""The bound on each term of a gate's sum but the product, which takes 30 of an int32's 31."""
_SOURCE_PROJECTION_REACH = 8
"""TFLite's integer LSTM saturates the input's product in Q3.12."""
_LEAST_PROJECTION_REACH = 2
_FAR = 1e30
"""An activation that is still rising here has no bound of its own."""
_UNBOUNDED = 1e6
_CURVED = ("Sigmoid", "Tanh", "ScaledTanh")


@dataclass(frozen=True)
class Formats:
    states: list[QuantParams]
    """The hidden state's, then an LSTM's cell state's."""
    candidate_scale: float
    projection_reach: float
    sum_bits: int
    """The fractional bits of a gate's sum."""

    @property
    def operand_scale(self) -> float:
        """Of the hidden state, as the product reads it."""
        return _operand_scale(self.states[0])

    @property
    def projection_range(self) -> Range:
        """The range for which `choose_qparams` gives exactly the projection's reach."""
        half = self.projection_reach * (_STEPS - 1) / _STEPS / HEADROOM
        return -half, half


def formats_of(node: ir.Node, ranges: Ranges) -> Formats:
    """For a `Recurrence`. Bounds that hold for any input stand in for ranges that are missing."""
    op = Recurrence.from_node(node)
    candidate = _bound(op.candidate)
    if candidate == math.inf:
        candidate = _calibrated(ranges, node.outputs[1 + op.state_count])
    candidate = _power_of_two(candidate)
    initial = _largest(ranges, node.inputs[1]) or 0
    if op.cell == "LSTM":
        cell = _cell_qparams(node, op, ranges, candidate)
        hidden = activated_cell_reach(op, cell)
        states = [find_qparams(node.outputs[0]) or _holding(max(hidden, initial)), cell]
    else:
        candidate = _power_of_two(max(candidate, initial))
        states = [_holding(candidate)]
    largest_step = float(own_weight_scales(op.weights).max()) * _operand_scale(states[0])
    bits = min(_floor_log2(0.499 / max(largest_step, 1e-30)), _FINEST_SUM_BITS)
    reach = _projection_reach(node, op, ranges, states, candidate)
    terms = [reach, candidate, *_other_terms(op, states)]
    bits = min(bits, _floor_log2(2**_TERM_BITS / max(terms)))
    return Formats(states, candidate / _STEPS, max(reach, _STEPS / 2.0**bits), bits)


def own_weight_scales(weights: Array) -> Array:
    """The finest for each row that keep to ±127 and, once rounded, to `LARGEST_ROW_SUM`."""
    sizes = np.abs(weights.astype(np.float64))
    return np.asarray(
        np.maximum(sizes.max(1) / 127, sizes.sum(1) / (LARGEST_ROW_SUM - len(sizes.T)))
    )


def activated_cell_reach(op: Recurrence, cell: QuantParams) -> float:
    return _power_of_two(float(np.abs(op.cell_activation(np.array(cell.range))).max()))


def _cell_qparams(node: ir.Node, op: Recurrence, ranges: Ranges, candidate: float) -> QuantParams:
    """The cell must reach twice as far as the candidate, so that their sum fits 32 bits."""
    fixed, initial, cells = find_qparams(node.outputs[2]), node.inputs[2], node.outputs[4]
    if fixed:
        return _holding(max(-fixed.range[0], 2 * candidate))
    bound = op.cell_clip or math.inf
    if (start := constant_of(initial)) is not None:  # each step adds at most one candidate
        bound = min(bound, float(np.abs(start).max()) + shape_of(cells)[0] * candidate)
    if bound == math.inf or name_of(cells) in ranges:
        bound = min(bound, _calibrated(ranges, cells))
    return _holding(max(bound, _largest(ranges, initial) or 0, 2 * candidate))


def _projection_reach(
    node: ir.Node, op: Recurrence, ranges: Ranges, states: list[QuantParams], candidate: float
) -> float:
    """No farther than where every table is flat, whatever the other terms of a sum add."""
    if find_qparams(node.outputs[0]):
        return _SOURCE_PROJECTION_REACH
    flat = _table_reach(op.candidate, candidate / _STEPS)
    if op.cell != "RNN":
        flat = max(flat, _table_reach(op.gate, -1 / _STEPS))
    product = float(np.abs(op.weights).sum(1).max()) * states[0].scale * _STEPS
    needed = flat + product + sum(_other_terms(op, states))
    if (seen := _largest(ranges, node.inputs[0])) is not None:
        needed = min(needed, HEADROOM * seen)
    return _power_of_two(max(needed, _LEAST_PROJECTION_REACH))


def _other_terms(op: Recurrence, states: list[QuantParams]) -> list[float]:
    """Bounds on the reset bias and the peepholes' products, for a layer that has them."""
    factors = [(op.reset_bias, 1), (op.peepholes, states[-1].scale * _STEPS)]
    return [float(np.abs(x).max()) * factor for x, factor in factors if x is not None]


def tabulate(function: Activation, input_bits: int, scale: float) -> tuple[Array, int]:
    """A table in steps of `scale` for inputs with so many fractional bits, and its shift."""
    half = 1 << SEGMENT_BITS - 1
    shift = round(math.log2(_table_reach(function, scale) / half)) + input_bits
    shift = min(max(shift, 1), 32 - SEGMENT_BITS)
    x = np.arange(-2 * half, 2 * half + 1) * 2.0 ** (shift - input_bits - 1)
    y = _in_steps(function, x, scale)
    knots, middles = y[::2], y[1::2]
    if function.name in _CURVED:
        # A chord misses a curve by 2/3 of the gap at its middle, on average. Take that bias out.
        gaps = np.pad(middles - (knots[:-1] + knots[1:]) / 2, 1)
        knots = knots + (gaps[:-1] + gaps[1:]) / 3
    # Interpolation rounds down, which loses half a step wherever the table is not level.
    knots = knots + 0.499 * (np.abs(np.gradient(knots)) > 1)
    return np.rint(np.clip(knots, y.min(), y.max())).astype(np.int16), shift


def _in_steps(function: Activation, x: Array, scale: float) -> Array:
    return np.asarray(np.clip(function(x) / scale, -_STEPS, _STEPS - 1))


def _table_reach(function: Activation, scale: float) -> float:
    """The least power of two beyond which the function changes by under half a step."""
    reaches = 2.0 ** np.arange(-8, 40)
    ends = _in_steps(function, np.outer([*reaches, _FAR], [-1, 1]), scale)
    return float(reaches[np.argmax(np.abs(ends[:-1] - ends[-1]).max(1) < 0.5)])


def _bound(function: Activation) -> float:
    largest = float(np.abs(function(np.array([-_FAR, _FAR]))).max())
    return largest if largest < _UNBOUNDED else math.inf


def _largest(ranges: Ranges, value: ir.Value | None) -> float | None:
    assert value is not None
    known = constant_of(value)
    limits = ranges.get(name_of(value)) if known is None else known
    return None if limits is None else float(np.abs(limits).max())


def _calibrated(ranges: Ranges, value: ir.Value) -> float:
    if (largest := _largest(ranges, value)) is None:
        raise Uncalibrated(value.name)
    return HEADROOM * largest


def _operand_scale(hidden: QuantParams) -> float:
    return hidden.scale / (1 if hidden.bits == WIDE_BITS else 1 << NARROW_HIDDEN_SHIFT)


def _holding(largest: float) -> QuantParams:
    return QuantParams(_power_of_two(largest) / _STEPS, 0, WIDE_BITS)


def _power_of_two(x: float) -> float:
    """The least that is no smaller than `x`, but for rounding error. 1 for nothing at all."""
    return 2.0 ** math.ceil(math.log2(x) - 1e-4) if x > 1e-9 else 1.0


def _floor_log2(x: float) -> int:
    return math.floor(math.log2(x))
