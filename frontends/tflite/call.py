"""What a rule sees of the operator that it translates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Unsupported, known
from capsc.frontends.tflite.model import Operator, Tensor
from capsc.frontends.tflite.state import Variables
from capsc.frontends.tflite.values import Values, affine_of
from capsc.ir.graph import shape_of

Item = ir.Value | str
"""A tensor's value, or the name of a resource variable for a handle."""

NO_ACTIVATION, RELU, RELU_N1_TO_1, RELU6, TANH, SIGN_BIT = range(6)
"""The schema's ActivationFunctionType."""


@dataclass(frozen=True)
class Call:
    operator: Operator
    values: Values
    variables: Variables
    lookup: Callable[[Tensor], Item]
    run_subgraph: Callable[[int, Sequence[Item]], list[Item]]

    @property
    def b(self) -> FoldingBuilder:
        return self.values.b

    @property
    def result(self) -> Tensor:
        return self.operator.outputs[0]

    def option(self, name: str) -> Any:
        """An operator with no table of options has zeros, as in TFLite's own parser."""
        return self.operator.options.get(name, 0)

    def has(self, position: int) -> bool:
        return any(self.operator.inputs[position : position + 1])

    def tensor(self, position: int) -> Tensor:
        if not self.has(position) or (tensor := self.operator.inputs[position]) is None:
            raise Unsupported(f"its input {position} is missing.")
        return tensor

    def items(self) -> list[Item]:
        return [self.lookup(self.tensor(at)) for at in range(len(self.operator.inputs))]

    def input(self, position: int) -> ir.Value:
        if isinstance(item := self.lookup(self.tensor(position)), str):
            raise Unsupported(f"its input {position} is the handle of a variable.")
        return item

    def inputs(self) -> list[ir.Value]:
        return [self.input(at) for at in range(len(self.operator.inputs))]

    def ints(self, position: int, what: str) -> list[int]:
        """An input that holds sizes or indices, flattened."""
        array = known(self.input(position), what)
        if array.dtype.kind not in "iu":
            raise Unsupported(f"{what} is not made of integers.")
        return list(array.ravel().tolist())

    def axis(self, axis: int, position: int = 0) -> int:
        """`axis` of an input, counted from the front."""
        rank = len(shape_of(self.input(position)))
        if not -rank <= axis < rank:
            raise Unsupported(f"it has no axis {axis}.")
        return axis % rank

    def bias(self, position: int, x: Tensor, weights: Tensor) -> ir.Value | None:
        """The kernels add an integer bias to their sums, whatever scale the file gives it."""
        if not self.has(position):
            return None
        bias, affine = self.tensor(position), affine_of(x)
        if affine and weights.quantization and bias.content is not None and bias.dtype.kind == "i":
            unit = affine.scale * weights.quantization.scales.astype(np.float64)
            return self.b.constant(bias.stored().ravel() * unit)
        return self.b("Reshape", self.input(position), self.b.ints(-1))

    def clip(self, x: ir.Value, low: float, high: float) -> ir.Value:
        ends = (self.b.constant(np.array(end, np.float32)) for end in (low, high))
        return self.b("Clip", x, *ends)

    def activated(self, x: ir.Value) -> ir.Value:
        """`x` after the operator's fused activation."""
        b, activation = self.b, self.option("fused_activation_function")
        if activation == NO_ACTIVATION:
            return x
        if activation in (RELU, TANH):
            return b("Relu" if activation == RELU else "Tanh", x)
        if activation in (RELU_N1_TO_1, RELU6):
            return self.clip(x, 0, 6) if activation == RELU6 else self.clip(x, -1, 1)
        if activation == SIGN_BIT:
            return b("Cast", b("Less", x, b.constant(0.0)), to=int(ir.DataType.FLOAT))
        raise Unsupported(f"its fused activation {activation} is unknown.")


Rule = Callable[[Call], Item | Sequence[Item]]
"""Builds the results of an operator, before they are rounded to their tensors' scales."""


def copying(rule: Rule, position: int = 0) -> Rule:
    """For an operator whose kernel works on the integers of one input and ignores the scales."""

    def copy(call: Call) -> list[Item]:
        results = as_list(rule(call))
        return [
            y if isinstance(y, str) else call.values.reinterpreted(y, call.tensor(position), tensor)
            for y, tensor in zip(results, call.operator.outputs, strict=True)
        ]

    return copy


def as_list(results: Item | Sequence[Item]) -> list[Item]:
    return [results] if isinstance(results, Item) else list(results)
