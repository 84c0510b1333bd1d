"""The rule for the recurrence of an LSTM, a GRU or a plain RNN."""

import math
from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, constant_of, name_of
from capsc.ir.ops import QRecurrent, Recurrence
from capsc.ir.ops.recurrent import GATE_BITS
from capsc.ir.quantization import QuantParams, weight_scales_of
from capsc.passes.quantize.qparams import WIDE_BITS
from capsc.passes.quantize.quantizer import Quantizer, RangeError, Result, Rule
from capsc.passes.quantize.recurrent_formats import (
    LARGEST_ROW_SUM,
    Formats,
    activated_cell_reach,
    formats_of,
    own_weight_scales,
    tabulate,
)
from capsc.passes.quantize.rules.linear import as_image
from capsc.passes.quantize.tuning import layer_name

_INT16_MAX = (1 << 15) - 1
_LARGEST_HIDDEN_SHIFT = 22
"""Up to here, an int8 zero point can be added before the shift."""


def _recurrence(q: Quantizer, node: ir.Node) -> None:
    source, formats = Recurrence.from_node(node), formats_of(node, q.ranges)
    projection = as_image(q, q.integer(node.inputs[0], WIDE_BITS))
    initial = list(zip(node.inputs[1:], formats.states, strict=False))
    constants = [
        None if (array := constant_of(value)) is None else params.quantize(array)
        for value, params in initial
    ]
    op = _integer_op(node, source, formats, qparams(projection))
    hidden, cell, *_ = *constants, None
    op = replace(op, initial_hidden=hidden, initial_cell=cell)
    inputs = [_state(q, node, v, params) for v, params in initial if v and v.const_value is None]
    values = node.outputs[: 1 + len(initial)]
    results = q.builder.add_multi_output(
        op,
        [projection, *inputs],
        [formats.states[0], *formats.states],
        layer_name(node),
        [f"{name_of(value)}.stored" for value in values],
    )
    for value, result in zip(values, results, strict=True):
        q.define(value, result)


def _state(q: Quantizer, node: ir.Node, value: ir.Value, params: QuantParams) -> ir.Value:
    """A computed initial state, with the parameters that the last state will have."""
    if qparams(x := q.integer(value)) == params:
        return x
    op = q.requantize_op(x, Result(node, value, params))
    return q.builder.add(op, [x], params, f"{value.name}.initial")


def _integer_op(
    node: ir.Node, source: Recurrence, formats: Formats, projection: QuantParams
) -> QRecurrent:
    bits = formats.sum_bits
    input_shift = math.log2(projection.scale) + bits
    if not input_shift.is_integer() or not 0 <= input_shift < 15 or projection.zero_point:
        raise RangeError(
            node,
            "the product of its input is too large beside that of its state.",
            "Calibrate on inputs like those that the model was trained on.",
        )
    weights, multiplier = _weights(node, source, formats.operand_scale * 2.0 ** (bits + 16))
    table, shift = tabulate(source.candidate, bits, formats.candidate_scale)
    op = QRecurrent(
        cell=source.cell,
        batch=source.batch,
        bits=formats.states[0].bits,
        weights=weights,
        multiplier=multiplier,
        input_shift=int(input_shift),
        candidate_table=table,
        candidate_shift=shift,
    )
    if source.cell != "RNN":
        table, shift = tabulate(source.gate, bits, -(2.0**-GATE_BITS))
        op = replace(op, gate_table=table, gate_shift=shift)
    if source.cell == "GRU" and source.reset_bias is not None:
        op = replace(op, reset_bias=np.rint(source.reset_bias * 2.0**bits).astype(np.int32))
    op = _with_cell(op, source, formats) if source.cell == "LSTM" else op
    for each in (op.gate_table, op.candidate_table, op.cell_table):
        if each is not None and np.abs(np.diff(each.astype(np.int32))).max() > _INT16_MAX:
            raise NodeError(node, "one of its activations is too steep for a table.")
    return op


def _weights(node: ir.Node, source: Recurrence, gain: float) -> tuple[Array, Array]:
    """The int8 weights, and their multipliers: each row's scale times `gain`.

    Our own scales are those that a multiplier gives exactly. A source's integers are kept.
    """
    exact = source.weights.astype(np.float64)
    fixed = weight_scales_of(node.inputs[1 + source.state_count])
    if fixed is not None and len(fixed) == len(exact):
        integers, multiplier = np.rint(exact / fixed[:, None]), np.rint(fixed * gain)
        sizes = np.abs(integers)
        fits = sizes.max() <= 127 and sizes.sum(1).max() <= LARGEST_ROW_SUM
        if fits and multiplier.max() <= _INT16_MAX:
            return integers.astype(np.int8), multiplier.astype(np.int16)
    multiplier = np.maximum(np.ceil(own_weight_scales(exact) * gain), 1)
    integers = np.rint(exact * gain / multiplier[:, None])
    return integers.astype(np.int8), multiplier.astype(np.int16)


def _with_cell(op: QRecurrent, source: Recurrence, formats: Formats) -> QRecurrent:
    """`op`, with the fields that only an LSTM has."""
    hidden, cell = formats.states
    cell_bits = -round(math.log2(cell.scale))
    activated = activated_cell_reach(source, cell) / (1 << 15)
    table, shift = tabulate(source.cell_activation, cell_bits, activated)
    factor = activated / hidden.scale * 2.0 ** (16 - GATE_BITS)
    hidden_shift = min(max(math.floor(15 - math.log2(factor)), 1), _LARGEST_HIDDEN_SHIFT)
    op = replace(
        op,
        cell_table=table,
        cell_shift=shift,
        update_shift=min(round(math.log2(cell.scale / formats.candidate_scale)), 31),
        cell_limit=min(round(source.cell_clip / cell.scale) or op.cell_limit, op.cell_limit),
        coupled=source.coupled,
        hidden_multiplier=-min(round(factor * 2**hidden_shift), 1 << 15),
        hidden_shift=hidden_shift,
        zero_point=hidden.zero_point,
    )
    if source.peepholes is None:
        return op
    exact = source.peepholes * 2.0 ** (formats.sum_bits - cell_bits)
    shift = min(math.floor(math.log2(_INT16_MAX / max(np.abs(exact).max(), 1e-9))), 30)
    return replace(op, peepholes=np.rint(exact * 2**shift).astype(np.int16), peephole_shift=shift)


RULES = {"Recurrence": Rule(_recurrence, "int16")}
