"""Recurrent layers for tests: random integer ones, and ONNX models of one node."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

from capsc.ir.ops import QRecurrent
from capsc.ir.ops.recurrent import GATES
from capsc.ir.quantization import QuantParams
from support.seeds import pick


def _table(rng, gate=False):
    """A rough S from one limit to the other, so that a wrong segment or fraction shows."""
    curve = np.tanh(np.linspace(-3, 3, 257)) * 33500 + rng.integers(-300, 300, 257)
    return np.clip(-(curve + 32768) / 2 if gate else curve, -32768, 0 if gate else 32767).astype(
        np.int16
    )


def _lstm_fields(rng, units):
    bits = pick(rng, 8, 16)
    fields = {
        "bits": bits,
        "cell_table": _table(rng),
        "cell_shift": pick(rng, 1, 7, 9, 12),
        "update_shift": pick(rng, 1, 2, 5),
        "cell_limit": pick(rng, 32768, 32768, 32767, 5000),
        "coupled": pick(rng, 0, 0, 0, 1),
        "hidden_multiplier": pick(rng, -32768, -20001),
        "hidden_shift": pick(rng, 13, 14) if bits == 16 else pick(rng, 21, 22),
        "zero_point": 0 if bits == 16 else pick(rng, -128, -4, 0, 127),
    }
    if pick(rng, False, False, False, True):
        peepholes = rng.integers(-32768, 32768, (3, units)).astype(np.int16)
        fields |= {"peepholes": peepholes, "peephole_shift": pick(rng, 3, 9)}
    return fields


def layer(rng, graph, cell=None, units=None, batch=None):
    """A generator for the matrix of kernels. Every output of the layer reaches the graph's."""
    cell, units = cell or pick(rng, "LSTM", "LSTM", "GRU", "GRU", "RNN"), units or _units(rng)
    batch, rows = batch or pick(rng, 1, 1, 2, 5), GATES[cell] * units
    weights = pick(
        rng, rng.integers(-127, 128, (rows, units)), rng.choice([-127, 127], (rows, units))
    )
    shift = pick(rng, 12, 15, 16, 17, 19)
    largest = min(2.0 ** (shift + 1) / units**0.5, 32767)
    fields = {
        "bits": 16,
        "weights": weights.astype(np.int8),
        "multiplier": rng.uniform(largest / 4, largest, rows).astype(np.int16),
        "input_shift": shift - pick(rng, 8, 9),
        "candidate_table": _table(rng),
        "candidate_shift": shift,
    }
    if cell != "RNN":
        fields |= {"gate_table": _table(rng, gate=True), "gate_shift": shift + pick(rng, 0, 1)}
    if cell == "GRU" and pick(rng, False, True):
        fields["reset_bias"] = rng.integers(-64 << shift, 64 << shift, units).astype(np.int32)
    if cell == "LSTM":
        fields |= _lstm_fields(rng, units)
    inputs = [graph.input((1, pick(rng, 1, 3), batch * pick(rng, 1, 2), rows), 16)]
    widths = {"initial_hidden": fields["bits"], "initial_cell": 16}
    widths = dict(list(widths.items())[: 2 if cell == "LSTM" else 1])
    for name, bits in widths.items():
        if size := pick(rng, 0, 1, 1 << bits - 1):
            fields[name] = rng.integers(1 - size, size, (batch, units)).astype(f"int{bits}")
        else:
            inputs.append(graph.input((batch, units), bits))
    op = QRecurrent(cell=cell, batch=batch, **fields)
    params = [QuantParams(1.0, 0, bits) for bits in (op.bits, *widths.values())]
    _, *states = graph.builder.add_multi_output(op, inputs, params, "recurrent")
    graph.builder.graph.outputs.extend(states)


def _units(rng):
    return pick(rng, 1, 2, 3, 4, 7, 8, 13, 20, 33, 64, 70)


def model(
    cell, steps=6, batch=1, depth=3, units=5, outputs="yhc", gain=0.5, given=None, **settings
):
    """One ONNX node, from x to those of y, h and c that `outputs` names.

    `given` maps optional inputs, such as "h0", to an array, or to None for an input of the graph.
    """
    rng, rows = np.random.default_rng(0), GATES[cell] * units
    count = 2 if settings.get("direction") == "bidirectional" else 1
    sizes = {"w": (count, rows, depth), "r": (count, rows, units), "b": (count, 2 * rows)}
    arrays = {name: gain * rng.normal(size=size) for name, size in sizes.items()} | (given or {})
    shapes = {"x": (1, steps, batch, depth)}  # so that the frontend keeps the batch
    shapes |= {name: (count, batch, units) for name, array in arrays.items() if array is None}
    names = ["w", "r", "b", "lengths", "h0", "c0", "p"][: 7 if cell == "LSTM" else 5]
    results = [name * (name in outputs) for name in "yhc"[: 3 if cell == "LSTM" else 2]]
    operands = ["steps", *(name * (name in arrays) for name in names)]
    node = helper.make_node(cell, operands, results, "layer", hidden_size=units, **settings)
    reshape = helper.make_node("Reshape", ["x", "shape"], ["steps"])
    types = {"lengths": np.int32, "shape": np.int64}
    arrays["shape"] = shapes["x"][1:]
    graph = helper.make_graph(
        [reshape, node],
        "recurrent",
        [helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, s) for n, s in shapes.items()],
        [helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, None) for n in results if n],
        [
            numpy_helper.from_array(np.asarray(a, types.get(n, np.float32)), n)
            for n, a in arrays.items()
            if a is not None
        ],
    )
    return helper.make_model(graph, ir_version=10, opset_imports=[helper.make_opsetid("", 21)])
