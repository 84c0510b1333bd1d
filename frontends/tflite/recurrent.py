"""Operators with state, and control flow."""

import itertools
import json
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.onnx.inference import Unsupported, known
from capsc.frontends.tflite.call import TANH, Call, Item, Rule
from capsc.frontends.tflite.model import Tensor
from capsc.frontends.tflite.moves import sliced
from capsc.frontends.tflite.state import numbers_of
from capsc.frontends.tflite.values import affine_of
from capsc.ir.graph import shape_of
from capsc.ir.ops.recurrence import CELL_CLIP_KEY, STATE_QPARAMS_KEY
from capsc.ir.quantization import set_weight_scales

# The inputs of UNIDIRECTIONAL_SEQUENCE_LSTM. Its gates go input, forget, cell, output.
_INPUT_WEIGHTS, _RECURRENT_WEIGHTS, _BIASES, _HIDDEN, _CELL = 1, 5, 12, 18, 19
_VARIANTS = {"peepholes": range(9, 12), "a projection": (16, 17), "layer norms": range(20, 24)}
_ONNX_GATE_ORDER = (0, 3, 1, 2)

_WINDOWS_THAT_RUN_EVERY_TIME = (5, 13, 25)
"""TFLite Micro's rule for a CIRCULAR_BUFFER that states no period."""


def _read(call: Call, tensor: Tensor) -> ir.Value:
    if not tensor.is_variable:
        raise Unsupported(f"its state '{tensor.name}' is not a variable tensor.")
    return call.values.rounded(call.variables.read(tensor.name, tensor), tensor)


def _write(call: Call, tensor: Tensor, value: ir.Value) -> None:
    call.variables.write(tensor.name, call.b("Reshape", value, call.b.ints(*tensor.shape)), tensor)


def _lstm(call: Call) -> ir.Value:
    _check_lstm(call)
    b, x, states = call.b, call.input(0), [call.tensor(_HIDDEN), call.tensor(_CELL)]
    batch_major = [0, 1, 2] if call.option("time_major") else [1, 0, 2]
    x = b("Transpose", x, perm=batch_major)
    weights, recurrent = (_gate_weights(call, at) for at in (_INPUT_WEIGHTS, _RECURRENT_WEIGHTS))
    biases = np.concatenate([_gate_bias(call, gate) for gate in _ONNX_GATE_ORDER])
    (steps, batch, _), units = shape_of(x), shape_of(recurrent)[2]
    initial = [b("Reshape", _read(call, state), b.ints(1, batch, units)) for state in states]
    operands = [x, weights, recurrent, b.constant(np.pad(biases, (0, len(biases)))[None]), None]
    y, *final = b.add("LSTM", [*operands, *initial], {"hidden_size": units}, 3)
    if (node := y.producer()) and call.option("cell_clip") > 0:
        node.metadata_props[CELL_CLIP_KEY] = repr(float(call.option("cell_clip")))
    if node and all(affines := [affine_of(state) for state in states]):
        grids = [[a.scale, a.zero_point, 8 * np.dtype(a.type).itemsize] for a in affines if a]
        node.metadata_props[STATE_QPARAMS_KEY] = json.dumps(grids)
    for state, value in zip(states, final, strict=True):
        _write(call, state, value)
    y = b("Transpose", b.reshape(y, (steps, batch, units)), perm=batch_major)
    return call.values.reinterpreted(y, states[0], call.result)


def _check_lstm(call: Call) -> None:
    """TFLite Micro has only the textbook cell."""
    found = [name for name, positions in _VARIANTS.items() if any(map(call.has, positions))]
    found += [] if call.has(_INPUT_WEIGHTS) else ["no input gate"]
    found += ["diagonal recurrent weights"] if call.option("diagonal_recurrent_tensors") else []
    found += ["no tanh"] if call.option("fused_activation_function") != TANH else []
    if found:
        raise Unsupported(f"its cell has {' and '.join(found)}. capsc reads the plain LSTM.")


def _gate_weights(call: Call, first: int) -> ir.Value:
    """[1, 4 · units, depth], with a scale for each row if the file has them."""
    matrices = [numbers_of(call.input(first + gate)) for gate in _ONNX_GATE_ORDER]
    weights = call.b.constant(np.concatenate(matrices)[None])
    quantizations = [call.tensor(first + gate).quantization for gate in _ONNX_GATE_ORDER]
    scales = [np.broadcast_to(q.scales, len(matrices[0])) for q in quantizations if q]
    if len(scales) == len(matrices):
        set_weight_scales(weights, np.concatenate(scales))
    return weights


def _gate_bias(call: Call, gate: int) -> np.ndarray:
    bias = call.bias(_BIASES + gate, call.tensor(0), call.tensor(_INPUT_WEIGHTS + gate))
    return known(bias, "its bias")


def _svdf(call: Call) -> ir.Value:
    """Each filter keeps a history of its feature. A unit sums `rank` of those, weighted in time."""
    b, state, rank = call.b, call.tensor(4), call.option("rank")
    (batch, _), (filters, memory) = shape_of(call.input(0)), shape_of(call.input(2))
    features = call.values.rounded(b("Gemm", call.input(0), call.input(1), transB=1), state)
    history = b("Reshape", _read(call, state), b.ints(batch, filters, memory))
    kept = sliced(b, history, [slice(None), slice(None), slice(1, None)])
    history = b("Concat", kept, b.reshape(features, (batch, filters, 1)), axis=2)
    history = call.values.rounded(history, state)
    _write(call, state, history)
    units = filters // rank
    weights = b("Reshape", call.input(2), b.ints(units, rank, memory))
    y = b("Conv", history, weights, call.bias(3, state, call.tensor(2)), group=units)
    y = y if affine_of(call.result) else call.activated(y)  # the integer kernel only saturates
    return b.reshape(y, (batch, units))


def _circular_buffer(call: Call) -> ir.Value:
    """Its result is the last inputs, along axis 1."""
    b, window, (batch, slots, *rest) = call.b, call.result, call.result.shape
    period = call.option("cycles_max")
    if period > 1 or (period <= 0 and slots not in _WINDOWS_THAT_RUN_EVERY_TIME):
        raise Unsupported("it stops some runs early, and a compiled model always runs to its end.")
    history = call.variables.read(window.name, window, (batch, slots - 1, *rest))
    y = b("Concat", call.values.rounded(history, window), call.input(0), axis=1)
    call.variables.write(window.name, sliced(b, y, [slice(None), slice(1, None)]), window)
    return y


def _var_handle(call: Call) -> str:
    return f"{call.option('container') or ''}/{call.option('shared_name') or ''}"


def _variable(call: Call) -> str:
    if not isinstance(name := call.lookup(call.tensor(0)), str):
        raise Unsupported("its first input is not the handle of a variable.")
    return name


def _assign_variable(call: Call) -> Sequence[Item]:
    call.variables.write(_variable(call), call.input(1), call.tensor(1))
    return []


def _call_once(call: Call) -> Sequence[Item]:
    call.variables.initializing = True
    try:
        return call.run_subgraph(call.option("init_subgraph_index"), [])
    finally:
        call.variables.initializing = False


def _holds(condition: Item) -> bool:
    return bool(known(None if isinstance(condition, str) else condition, "its condition").item())


def _if(call: Call) -> Sequence[Item]:
    condition, *operands = call.items()
    branch = "then" if _holds(condition) else "else"
    return call.run_subgraph(call.option(f"{branch}_subgraph_index"), operands)


def _while(call: Call) -> Sequence[Item]:
    """Unrolled, so that what depends on the counter alone is constant."""
    carried = call.items()
    for iteration in itertools.count(1):
        if not _holds(call.run_subgraph(call.option("cond_subgraph_index"), carried)[0]):
            break
        limits.check(iteration, limits.LOOP_ITERATIONS, f"Iterations of '{call.operator.name}'")
        carried = call.run_subgraph(call.option("body_subgraph_index"), carried)
    return carried


RULES: dict[str, Rule] = {
    "ASSIGN_VARIABLE": _assign_variable,
    "CALL_ONCE": _call_once,
    "IF": _if,
    "READ_VARIABLE": lambda call: call.variables.read(_variable(call), call.result),
    "SVDF": _svdf,
    "UNIDIRECTIONAL_SEQUENCE_LSTM": _lstm,
    "VAR_HANDLE": _var_handle,
    "WHILE": _while,
}
CUSTOM_RULES: dict[str, Rule] = {"CIRCULAR_BUFFER": _circular_buffer}
