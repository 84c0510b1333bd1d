"""The operands of the general path: tensors of either width, and constants."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import Array, constant_of, shape_of
from capsc.ir.ops.copy import positions
from capsc.ir.quantization import QuantParams
from capsc.passes.quantize.qparams import snap
from capsc.passes.quantize.quantizer import Quantizer

Arrange = Callable[[Array], Array]
"""Moves the axes of an array to where an op wants them."""


class OperandFields(TypedDict):
    """The fields of a BroadcastOp."""

    constant: Array | None
    input_zero_points: tuple[int, ...]


@dataclass(frozen=True)
class Operand:
    qparams: QuantParams
    data: ir.Value | Array

    @property
    def reach(self) -> int:
        """A bound on |integer − zero point|."""
        return (1 << self.qparams.bits - 1) + abs(self.qparams.zero_point)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.data, np.ndarray)


def constant_qparams(q: Quantizer, array: Array) -> QuantParams:
    return QuantParams(float(snap((float(np.abs(array).max()) or 1) / 32767, q.scheme)), 0, 16)


def constant_operand(q: Quantizer, array: Array) -> Operand:
    params = constant_qparams(q, array)
    return Operand(params, params.quantize(array))


def operand(q: Quantizer, value: ir.Value | None, arrange: Arrange) -> Operand:
    if (array := constant_of(value)) is not None:
        return constant_operand(q, arrange(array))
    x = q.integer(value)
    return Operand(qparams(x), q.move(x, arrange(positions(shape_of(x)))))


def with_rank(rank: int) -> Arrange:
    return lambda array: array.reshape((1,) * (rank - array.ndim) + array.shape)


def split(operands: Sequence[Operand]) -> tuple[list[ir.Value], OperandFields]:
    """The inputs and the fields of an op. Only the last operand may be a constant."""
    inputs = [each.data for each in operands if isinstance(each.data, ir.Value)]
    last = operands[-1].data
    return inputs, OperandFields(
        constant=last if isinstance(last, np.ndarray) else None,
        input_zero_points=tuple(
            each.qparams.zero_point for each in operands if not each.is_constant
        ),
    )
