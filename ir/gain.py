"""The gain of a squash.

Every squash is `s * gain(q)` with `q = |s|²`. A gain is stored as arithmetic in `q`, such as
`sqrt(q) / (1 + q)`, so that one op covers every dialect with its own constants.
"""

import ast
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from capsc.ir.errors import CapscError
from capsc.ir.graph import Array

T = TypeVar("T")

TEXTBOOK = "sqrt(q) / (1 + q)"

_OPERATORS = {ast.Add: "Add", ast.Sub: "Sub", ast.Mult: "Mul", ast.Div: "Div", ast.Pow: "Pow"}
_ARITY = {"abs": 1, "exp": 1, "log": 1, "max": 2, "min": 2, "sqrt": 1, "tanh": 1}
_NUMPY: dict[str, Callable[..., Array]] = {
    "Abs": np.abs,
    "Add": np.add,
    "Div": np.divide,
    "Exp": np.exp,
    "Log": np.log,
    "Max": np.maximum,
    "Min": np.minimum,
    "Mul": np.multiply,
    "Neg": np.negative,
    "Pow": np.power,
    "Sqrt": np.sqrt,
    "Sub": np.subtract,
    "Tanh": np.tanh,
}


def fold(gain: str, q: T, number: Callable[[float], T], apply: Callable[..., T]) -> T:
    """Interpret `gain`: `number` makes a constant, and `apply(op_type, *operands)` an ONNX op."""
    invalid = CapscError(
        f"The squash gain {gain[:200]!r} is not arithmetic in q.",
        "Convert the model again from its source.",
    )

    def visit(term: ast.expr) -> T:
        match term:
            case ast.Name("q"):
                return q
            case ast.Constant(int() | float() as value) if math.isfinite(value):
                return number(float(value))
            case ast.UnaryOp(ast.USub(), operand):
                return apply("Neg", visit(operand))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return apply(_OPERATORS[type(operator)], visit(left), visit(right))
            case ast.Call(ast.Name(name), operands, []) if _ARITY.get(name) == len(operands):
                return apply(name.capitalize(), *map(visit, operands))
        raise invalid

    try:
        return visit(ast.parse(gain, mode="eval").body)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise invalid from None


def evaluate(gain: str, q: Array) -> Array:
    """The gain at each `q`, in double precision; 0 where `q` is 0."""
    q = np.asarray(q, np.float64)
    with np.errstate(all="ignore"):
        result = fold(gain, q, np.asarray, lambda op, *operands: _NUMPY[op](*operands))
    return np.where(q > 0, result, 0.0)
