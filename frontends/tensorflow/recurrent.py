"""Keras's LSTM, GRU and SimpleRNN as one ONNX node each, whatever loop Keras would trace.

While the model is traced, such a layer leaves only a marker op in the graph. tf2onnx passes that
through, and `Markers.define` then makes it a call of an ONNX function that holds the node.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
import tensorflow as tf

from capsc.frontends.tensorflow.extra_ops import call_function, nodes_of
from capsc.ir.graph import Array

_MARKER = "PyFuncStateless"
"""It takes and gives any number of tensors, and no optimizer looks inside. It is never run."""
_CELLS = {
    "LSTMCell": ("LSTM", [0, 3, 1, 2]),  # Keras stores the gates as i, f, c, o and ONNX i, o, f, c
    "GRUCell": ("GRU", [0, 1, 2]),
    "SimpleRNNCell": ("RNN", [0]),
}
_ACTIVATIONS = {
    "hard_sigmoid": "HardSigmoid",
    "linear": "Affine",
    "relu": "Relu",
    "sigmoid": "Sigmoid",
    "softsign": "Softsign",
    "tanh": "Tanh",
}


@dataclass(frozen=True)
class Cell:
    """A layer as the operands and attributes of its ONNX node."""

    op_type: str
    units: int
    weights: list[Array]
    """W, R and B."""
    attributes: dict[str, Any]

    @property
    def states(self) -> list[str]:
        return ["h", "c"] if self.op_type == "LSTM" else ["h"]


def cell_of(layer: Any) -> Cell | None:
    """None for a layer with maths of the user's own, which must be traced."""
    cell = layer.cell
    is_stock = _is_keras(type(layer).call) and _is_keras(type(cell)) and cell.built
    if not is_stock or type(cell).__name__ not in _CELLS:
        return None
    op_type, order = _CELLS[type(cell).__name__]
    functions = [cell.activation] * (2 if op_type == "LSTM" else 1)
    functions[:0] = [] if op_type == "RNN" else [cell.recurrent_activation]
    if not all(_is_keras(it) and it.__name__ in _ACTIVATIONS for it in functions):
        return None
    attributes = _activation_attributes(functions) | {
        "hidden_size": cell.units,
        "direction": "reverse" if layer.go_backwards else "forward",
    }
    if op_type == "GRU":
        attributes["linear_before_reset"] = int(cell.reset_after)
    biases = np.zeros((2, len(order) * cell.units), np.float32)
    if cell.use_bias:
        stored = np.atleast_2d(cell.bias.numpy())
        biases[: len(stored)] = stored
    w, r, b = (
        np.reshape(it, (len(it), len(order), -1))[:, order].reshape(len(it), -1).astype(np.float32)
        for it in (cell.kernel.numpy(), cell.recurrent_kernel.numpy(), biases)
    )
    return Cell(op_type, cell.units, [w.T[None], r.T[None], b.reshape(1, -1)], attributes)


def _is_keras(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).partition(".")[0] in ("keras", "tf_keras")


def _activation_attributes(functions: list[Callable[[Any], Any]]) -> dict[str, Any]:
    """The two that are lines near 0 are measured, as each Keras has its own hard sigmoid."""
    lines = [it for it in functions if it.__name__ in ("hard_sigmoid", "linear")]
    points = [np.asarray(line(tf.constant([0.0, 1.0]))).tolist() for line in lines]
    attributes = {
        "activations": [_ACTIVATIONS[it.__name__] for it in functions],
        "activation_alpha": [at_1 - at_0 for at_0, at_1 in points],
        "activation_beta": [at_0 for at_0, _ in points],
    }
    return {name: value for name, value in attributes.items() if value}


class Markers:
    def __init__(self) -> None:
        self._cells: dict[str, Cell] = {}

    def call(self, layer: Any, cell: Cell, x: Any, initial: list[Any]) -> list[Any]:
        """What the layer returns with `return_state`: its output, then its last states."""
        token = f"recurrent_{len(self._cells)}"
        self._cells[token] = cell
        is_time_first = getattr(layer, "time_major", False)
        x = tf.cast(x if is_time_first else tf.transpose(x, [1, 0, 2]), tf.float32)
        steps, batch = tf.shape(x)[0], tf.shape(x)[1]
        starts = initial or [tf.zeros([batch, cell.units])] * len(cell.states)
        sequence, *lasts = tf.raw_ops.PyFuncStateless(
            input=[x, *(tf.cast(start, tf.float32)[None] for start in starts)],
            token=token,
            Tout=[tf.float32] * (1 + len(cell.states)),
            name=cell.op_type,
        )
        lasts = [tf.reshape(last, [batch, cell.units]) for last in lasts]
        y = lasts[0]
        if layer.return_sequences:
            y = tf.reshape(sequence, [steps, batch, cell.units])
            y = y[::-1] if layer.go_backwards else y  # Keras gives them in the order of work
            y = y if is_time_first else tf.transpose(y, [1, 0, 2])
        return [tf.cast(result, layer.compute_dtype) for result in (y, *lasts)]

    def define(self, proto: onnx.ModelProto) -> None:
        for node in nodes_of(proto.graph):
            tokens = [each.s.decode() for each in node.attribute if each.name == "token"]
            if node.op_type == _MARKER and tokens and tokens[0] in self._cells:
                call_function(proto, node, _function(tokens[0], self._cells[tokens[0]]))


def _function(name: str, cell: Cell) -> onnx.FunctionProto:
    weights = ["w", "r", "b"]
    nodes = [
        onnx.helper.make_node("Constant", [], [it], value=onnx.numpy_helper.from_array(array))
        for it, array in zip(weights, cell.weights, strict=True)
    ]
    starts, results = [f"initial_{state}" for state in cell.states], ["y", *cell.states]
    operands = ["x", *weights, "", *starts]
    nodes.append(onnx.helper.make_node(cell.op_type, operands, results, **cell.attributes))
    return onnx.FunctionProto(name=name, input=["x", *starts], output=results, node=nodes)
