"""The float ops at typed ports. Each is all that stands between a C buffer and the model.

They work in float64, since a gain and an offset can cancel most of a float32's bits.
"""

from dataclasses import dataclass

import onnx_ir as ir

from capsc.ir.graph import Array
from capsc.ir.ops.function import Body, FloatOp


@dataclass(frozen=True, eq=False, kw_only=True)
class PortOp(FloatOp):
    """An op that reads a typed input, or writes a typed output."""


@dataclass(frozen=True, eq=False, kw_only=True)
class AffinePortOp(PortOp):
    """y = gain · x + offset, with float64 constants that broadcast against x."""

    gain: Array
    offset: Array

    def body(self, b: Body, *inputs: str) -> str:
        x, gain, offset = inputs
        y = b("Add", b("Mul", b("Cast", x, to=ir.DataType.DOUBLE), gain), offset)
        return b("Cast", y, to=ir.DataType.FLOAT)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadInput(AffinePortOp):
    margin: float = 1.0
    """The result is quantized for a range this many times as wide as the calibrated one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LookUpInput(PortOp):
    """y = table[channel, x − least], for an x that holds 8-bit integers."""

    table: Array
    """float32 [channels, 256]"""
    channel: Array
    """int64, broadcast against x."""
    least: int = 0

    def body(self, b: Body, *inputs: str) -> str:
        x, table, channel = inputs
        level = b("Clip", b("Sub", b("Round", x), b.number(self.least)), *map(b.number, (0, 255)))
        index = b("Add", b("Cast", level, to=ir.DataType.INT64), b("Mul", channel, b.ints(256)))
        return b("Gather", b("Reshape", table, b.ints(-1)), index)


@dataclass(frozen=True, eq=False, kw_only=True)
class WriteOutput(AffinePortOp):
    type: str
    """Of the C buffer: "float32", or "int16" with a gain of 1 and no offset."""
