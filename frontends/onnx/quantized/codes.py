"""The scale, zero point and integer type with which the source model stores a tensor."""

from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx.inference import Unsupported, known
from capsc.ir.graph import Array, Shape, dtype_of
from capsc.ir.graph_builder import Operands
from capsc.ir.quantization import QuantParams, Range

_WIDTHS = (ir.DataType.INT8, ir.DataType.UINT8, ir.DataType.INT16, ir.DataType.UINT16)


@dataclass(frozen=True)
class Encoding:
    """real = scale · (integer − zero_point), for integers from `low` to `high`."""

    scale: float
    zero_point: int
    low: int
    high: int

    def real(self, integers: Array) -> Array:
        return (integers.astype(np.float64) - self.zero_point) * self.scale

    @property
    def range(self) -> Range:
        low, high = self.real(np.array([self.low, self.high]))
        return float(low), float(high)

    @property
    def qparams(self) -> QuantParams | None:
        """Our parameters for it, with unsigned integers moved down to signed ones.

        Our 16-bit tensors have no zero point. So an encoding with one gets twice the scale, and
        loses its last bit.
        """
        if self.is_wide:
            is_symmetric = self.zero_point == self.low + 32768
            return QuantParams(self.scale * (1 if is_symmetric else 2), 0, 16)
        fits = self.high - self.low == 255
        return QuantParams(self.scale, self.zero_point - self.low - 128) if fits else None

    @property
    def is_wide(self) -> bool:
        return self.high - self.low == 65535

    def is_same(self, other: "Encoding") -> bool:
        """Whether both have the same levels, as a signed and an unsigned encoding may."""
        return (self.scale, self.range) == (other.scale, other.range)


DYNAMIC = Encoding(1.0, 0, 0, 0)
"""For DynamicQuantizeLinear: with a scale of 1 and no rounding, the float model remains."""


def is_valid_scale(scale: float) -> bool:
    """Whether it is positive, and within the range of float32."""
    return 1e-38 < scale < 1e38


def encoding_of(integers: ir.Value, parameters: Operands) -> Encoding:
    """The encoding of an activation. `parameters` are its scale and optional zero point."""
    scale, zero_point = _arrays(parameters)
    if integers.dtype not in _WIDTHS:
        raise Unsupported(f"its activations are {integers.dtype}; capsc reads 8- and 16-bit ones.")
    if np.ptp(scale) or np.ptp(zero_point):
        raise Unsupported("its activations have a scale for each channel, not one for the tensor.")
    if not is_valid_scale(scale.flat[0]):
        raise Unsupported(f"its scale is {scale.flat[0]}, which is not a positive number.")
    limits = np.iinfo(dtype_of(integers))
    return Encoding(float(scale.flat[0]), int(zero_point.flat[0]), limits.min, limits.max)


def spread_parameters(node: ir.Node, parameters: Operands, shape: Shape) -> list[Array]:
    """The scale and the zero point of each element of a constant."""
    axis, block = node.attributes.get_int("axis", 1), node.attributes.get_int("block_size", 0)
    spread = []
    for array in _arrays(parameters):
        if array.size == 1:
            array = array.reshape(())
        elif block:
            array = array.take(np.arange(shape[axis]) // block, axis)
        elif array.ndim == 1:
            array = array.reshape(shape[axis], *[1] * (len(shape) - 1 - axis % len(shape)))
        spread.append(np.broadcast_to(array, shape))
    return spread


def _arrays(parameters: Operands) -> tuple[Array, Array]:
    scale, zero_point = (*parameters, None)[:2]
    zeros = np.zeros(()) if zero_point is None else known(zero_point, "its zero point")
    return known(scale, "its scale").astype(np.float64), zeros.astype(np.float64)
