"""`--preprocess`: arithmetic on `x`, written as in Python but parsed and never executed."""

from functools import cache
from typing import Any

import numpy as np
from lark import Lark, Token, UnexpectedInput, v_args
from lark.visitors import Transformer_NonRecursive

from capsc.ir.errors import CapscError, UsageError
from capsc.ir.graph import Array

MAX_LENGTH = 20_000
_GRAMMAR = r"""
?sum: product | sum "+" product -> add | sum "-" product -> subtract
?product: signed | product "*" signed -> multiply | product "/" signed -> divide
?signed: power | "-" signed -> negate | "+" signed
?power: atom | atom "**" signed -> power
?atom: NUMBER -> number | "x" -> x | "(" sum ")" | channels | _ARRAY "(" channels ")"
channels: "[" sum ("," sum)* ","? "]" | "(" sum ("," sum)+ ","? ")"
_ARRAY: /(np|numpy)\.(as)?array/
%import common.NUMBER
%ignore /\s+/
"""
_HOW = (
    "Use x, numbers, + - * / **, brackets and lists with a value for each channel, "
    "as in '(x/255 - [0.49, 0.48, 0.45]) / 0.25'."
)


class Preprocess:
    """A parsed expression. Its lists run along the channel axis, wherever that lies."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise UsageError(f"--preprocess is longer than {MAX_LENGTH} characters.", _HOW)
        self.text = text
        try:
            self._tree = _parser().parse(text)
        except UnexpectedInput as error:
            ended = getattr(getattr(error, "token", None), "type", "") == "$END"
            fault = "ends too soon" if ended else f"cannot be read at column {error.column}"
            raise self._wrong(fault) from None
        lists = list(self._tree.find_data("channels"))
        if not any(self._tree.find_data("x")):
            raise self._wrong("does not use x")
        for values in lists:
            if any(t.data in ("x", "channels") and t is not values for t in values.iter_subtrees()):
                raise self._wrong("has a list that holds more than numbers")
        lengths = {len(values.children) for values in lists} - {1}
        if len(lengths) > 1:
            raise self._wrong("has lists of different lengths")
        self._channels = max(lengths, default=1)

    def __call__(self, samples: Array) -> Array:
        """Apply the expression to [samples, ...], in double precision."""
        with np.errstate(all="ignore"):
            return np.asarray(self.apply(samples.astype(np.float64), self.channel_of(samples)))

    def apply(self, x: Any, channel: Array) -> Any:
        """Apply it to anything with Python's operators, whose elements are in those channels."""
        return _Evaluate(x, channel).transform(self._tree)

    def channel_of(self, samples: Array) -> Array:
        """The channel of each element of [samples, ...], in an array that broadcasts to that."""
        shape = [1] * samples.ndim
        shape[self._channel_axis(samples)] = self._channels
        return np.arange(self._channels).reshape(shape)

    def _channel_axis(self, samples: Array) -> int:
        """The last axis that is longer than 1, as NumPy would have it, or else the first."""
        if self._channels == 1:
            return -1
        axes = [axis for axis in range(1, samples.ndim) if samples.shape[axis] > 1]
        for axis in axes[-1:] + axes[:1]:
            if samples.shape[axis] == self._channels:
                return axis
        raise CapscError(
            f"--preprocess {self.text!r} lists {self._channels} values, "
            f"but a sample has the shape {list(samples.shape[1:])}.",
            "List one value for each channel.",
        )

    def _wrong(self, fault: str) -> UsageError:
        return UsageError(f"--preprocess {self.text!r} {fault}.", _HOW)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start="sum", parser="lalr")


@v_args(inline=True)
class _Evaluate(Transformer_NonRecursive[Token, Any]):
    def __init__(self, x: Any, channel: Array) -> None:
        super().__init__(visit_tokens=False)
        self._x, self._channel = x, channel

    def x(self) -> Any:
        return self._x

    def number(self, token: Token) -> Array:
        return np.array(float(token))

    def channels(self, *values: Array) -> Array:
        return np.array(values).take(self._channel, mode="clip")

    def add(self, a: Any, b: Any) -> Any:
        return a + b

    def subtract(self, a: Any, b: Any) -> Any:
        return a - b

    def multiply(self, a: Any, b: Any) -> Any:
        return a * b

    def divide(self, a: Any, b: Any) -> Any:
        return a / b

    def power(self, a: Any, b: Any) -> Any:
        return a**b

    def negate(self, a: Any) -> Any:
        return -a
