"""A preprocessing expression, as nodes of the float graph."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, name_of, shape_of
from capsc.ir.graph_builder import GraphBuilder
from capsc.passes.ports.channels import shrunk


class Expression(Protocol):
    """Arithmetic on the elements of a model's inputs, in Python's operators."""

    def channels(self, input_name: str) -> Array:
        """The channel of each element of an input. All are 0 if the expression has no lists."""

    def __call__(self, x: Any, channel: Array) -> Any:
        """Apply it to `x`, an array or a `Term` whose elements are in those channels."""


@dataclass(frozen=True)
class Term:
    """A tensor, on which each arithmetic operator adds a node. The other may be an array."""

    builder: GraphBuilder
    value: ir.Value
    stem: str
    """Starts the names of the new nodes and tensors."""

    __array_ufunc__ = None  # so that `array + term` comes here too

    def __add__(self, other: "Operand") -> "Term":
        return self._node("Add", self, other)

    def __sub__(self, other: "Operand") -> "Term":
        return self._node("Sub", self, other)

    def __rsub__(self, other: Array) -> "Term":
        return self._node("Sub", other, self)

    def __mul__(self, other: "Operand") -> "Term":
        return self._node("Mul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Operand") -> "Term":
        return self._node("Div", self, other)

    def __rtruediv__(self, other: Array) -> "Term":
        return self._node("Reciprocal", self) * other

    def __neg__(self) -> "Term":
        return self._node("Neg", self)

    def __pow__(self, other: "Operand") -> "Term":
        """A Pow is compiled with one constant exponent, so other powers are restated."""
        if isinstance(other, Term):
            return self._node("Exp", self._node("Log", self) * other)
        first, *others = np.unique(other)
        if not others:
            return self._node("Pow", self, first)
        return sum((self._power(p, other == p) for p in others), self._power(first, other == first))

    def __rpow__(self, other: Array) -> "Term":
        with np.errstate(all="ignore"):  # calibration refuses what is not finite
            return self._node("Exp", self * np.log(other))

    def _power(self, exponent: Array, where: Array) -> "Term":
        """The power in some channels, and 0 in the rest, whose values may have no such power."""
        return self._node("Pow", self * where + ~where, exponent) * where

    def _node(self, op_type: str, *operands: "Operand") -> "Term":
        result = self.builder.new_tensor(f"{self.stem}.{op_type.lower()}", shape_of(self.value))
        inputs = [
            each.value
            if isinstance(each, Term)
            else self.builder.new_constant(f"{result.name}.operand", _constant(each))
            for each in operands
        ]
        self.builder.emit(op_type, inputs, [result], name_of(result))
        return Term(self.builder, result, self.stem)


Operand = Term | Array


def _constant(array: Array) -> Array:
    with np.errstate(over="ignore"):
        return shrunk(np.asarray(array, np.float32))
