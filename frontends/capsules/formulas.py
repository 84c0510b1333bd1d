"""Writing the functions of q that ONNX ops compute, as the text that `capsc.ir.gain` reads."""

import ast
import re

UNARY = {
    "Abs": "abs({})",
    "Exp": "exp({})",
    "Log": "log({})",
    "Neg": "-({})",
    "Reciprocal": "1 / ({})",
    "Relu": "max({}, 0)",
    "Sigmoid": "1 / (1 + exp(-({})))",
    "Softplus": "log(1 + exp({}))",
    "Sqrt": "sqrt({})",
    "Tanh": "tanh({})",
}
BINARY = {
    "Add": "({}) + ({})",
    "Div": "({}) / ({})",
    "Max": "max({}, {})",
    "Min": "min({}, {})",
    "Mul": "({}) * ({})",
    "Pow": "({}) ** ({})",
    "Sub": "({}) - ({})",
    "Sum": "({}) + ({})",
}

_NEUTRAL = {"Add": "0", "Mul": "1", "Sum": "0"}
_NUMBER = r"[\d.]+(?:e[-+]\d+)?"
_UNDER_ROOT = rf"(?:q|q \+ ({_NUMBER})|({_NUMBER}) \+ q)"
_LENGTHS = (rf"sqrt\({_UNDER_ROOT}\)", rf"\(?{_UNDER_ROOT}\)? \*\* 0\.5")
_TINY = 1e-30
"""A floor under q that is this low only keeps a gradient finite, as in `tf.norm`."""


def unary(op: str, f: str) -> str:
    return _tidied(UNARY[op].format(f))


def binary(op: str, f: str, g: str) -> str:
    if _NEUTRAL.get(op) in (f, g):
        return g if f == _NEUTRAL[op] else f
    if (op, f) == ("Max", "q") and re.fullmatch(_NUMBER, g) and float(g) < _TINY:
        return f
    return _tidied(BINARY[op].format(f, g))


def uses_q(f: str) -> bool:
    return bool(re.search(r"\bq\b", f))


def length_epsilon(f: str) -> float | None:
    """The ε if `f` is √(q + ε), and otherwise None."""
    for form in _LENGTHS:
        if match := re.fullmatch(form, f):
            return float(match[1] or match[2] or 0)
    return None


def _tidied(f: str) -> str:
    """`f` without the brackets that it does not need."""
    return ast.unparse(ast.parse(f, mode="eval"))
