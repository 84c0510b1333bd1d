"""A model's own state: variable tensors and resource variables.

Each variable that a run reads before it writes it becomes an input of the graph, and its last value
an output. State starts as real zeros, so a variable that starts as anything else is kept as its
difference from that.
"""

from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx.inference import Unsupported
from capsc.frontends.onnx.quantized.codes import spread_parameters
from capsc.frontends.tflite.model import Tensor
from capsc.frontends.tflite.values import Values
from capsc.ir.graph import Array, Shape, constant_of, dtype_of, shape_of


@dataclass
class Variable:
    initial: tuple[ir.Value, Tensor] | None = None
    """What CALL_ONCE assigned, and the tensor that held it."""
    latest: tuple[ir.Value, Tensor] | None = None
    """What this run last assigned, and the tensor that held it."""
    input: ir.Value | None = None
    """The state that the run began with, less `offset`."""
    tensor: Tensor | None = None
    """The first that it was read into, whose scale the state has."""
    offset: Array | None = None


class Variables:
    def __init__(self, values: Values) -> None:
        self._values = values
        self._variables: dict[str, Variable] = {}
        self.initializing = False
        """Whether assignments are those of CALL_ONCE."""

    def read(self, name: str, tensor: Tensor, shape: Shape | None = None) -> ir.Value:
        """The variable's value with the scale of `tensor`, to which it is not yet rounded."""
        variable = self._variables.setdefault(name, Variable())
        if held := variable.initial if self.initializing else variable.latest:
            return self._values.reinterpreted(*held, tensor)
        if self.initializing:
            raise Unsupported(f"it reads the variable '{name}' before it has a value.")
        if variable.input is None:
            self._open(variable, tensor, tensor.shape if shape is None else shape)
        assert variable.input
        b, x = self._values.b, variable.input
        x = x if variable.offset is None else b("Add", x, b.constant(variable.offset))
        return self._values.reinterpreted(x, variable.tensor, tensor)

    def _open(self, variable: Variable, tensor: Tensor, shape: Shape) -> None:
        if variable.initial:
            value, source = variable.initial
            start = _reinterpreted_numbers(numbers_of(value), source, tensor)
            variable.offset, shape = (start if start.any() else None), start.shape
        name = self._values.b.tensor_names.fresh(f"{tensor.name}.state")
        variable.input = self._values.input(name, shape, tensor)
        variable.tensor = tensor

    def write(self, name: str, value: ir.Value, tensor: Tensor) -> None:
        variable = self._variables.setdefault(name, Variable())
        if self.initializing:
            variable.initial = value, tensor
            return
        if variable.input and shape_of(variable.input) != shape_of(value):
            raise Unsupported(f"it changes the shape of the variable '{name}'.")
        variable.latest = value, tensor

    def next_state(self, state: ir.Value) -> ir.Value | None:
        """What the graph input `state` is in the next run, or None if nothing assigns to it."""
        variable = next(each for each in self._variables.values() if each.input is state)
        if variable.latest is None:
            return None
        assert variable.tensor
        values = self._values
        y = values.rounded(values.reinterpreted(*variable.latest, variable.tensor), variable.tensor)
        if dtype_of(y) != np.float32 or constant_of(y) is not None:
            raise Unsupported("capsc keeps only state that is real numbers, computed from inputs.")
        return (
            y if variable.offset is None else values.b("Sub", y, values.b.constant(variable.offset))
        )

    def inputs(self) -> list[ir.Value]:
        return [variable.input for variable in self._variables.values() if variable.input]


def numbers_of(value: ir.Value) -> Array:
    """The real numbers of a constant, which may be quantized."""
    if (array := constant_of(value)) is not None:
        return array
    node = value.producer()
    if node is None or node.op_type != "DequantizeLinear":
        raise Unsupported(f"'{value.name}' must be a constant.")
    assert node.inputs[0]
    scales, zero_points = spread_parameters(node, node.inputs[1:], shape_of(value))
    return np.asarray((numbers_of(node.inputs[0]) - zero_points) * scales, np.float32)


def _reinterpreted_numbers(real: Array, source: Tensor, target: Tensor) -> Array:
    """A variable holds bytes, and the tensor that reads them says what they mean."""
    old, new = source.quantization, target.quantization
    if new is None:
        return real
    stored = np.rint(real / old.scales[0]) + old.zero_points[0] if old else real
    return np.asarray((stored - new.zero_points[0]) * new.scales[0], np.float32)
