"""The ONNX values that stand for a model's tensors.

Every value holds real numbers. A quantized tensor passes through a QuantizeLinear and a
DequantizeLinear, which is how its scale reaches the compiler. All indices are int64.
"""

from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Unsupported
from capsc.frontends.tflite.model import Tensor
from capsc.ir.graph import Shape, new_value

UNROUNDED = "_prequant"
"""Ends the name of a quantized tensor's layer, and of its value before rounding. Stored choices
refer to layers by these names."""
_NARROW = ("INT4", "INT8", "UINT8", "INT16", "UINT16")
"""The types that QuantizeLinear has. A 32-bit activation is as good as float."""


@dataclass(frozen=True)
class Affine:
    """The quantization of an activation."""

    scale: float
    zero_point: int
    type: str

    @property
    def range(self) -> tuple[float, float]:
        ends = np.iinfo(self.type)
        return (ends.min - self.zero_point) * self.scale, (ends.max - self.zero_point) * self.scale


def affine_of(tensor: Tensor | None) -> Affine | None:
    if tensor is None or tensor.quantization is None or tensor.type not in _NARROW:
        return None
    scales, zero_points = tensor.quantization.scales, tensor.quantization.zero_points
    if np.ptp(scales) or np.ptp(zero_points):
        raise Unsupported(f"its activations '{tensor.name}' have a scale for each channel.")
    _check_zero_points(tensor)
    return Affine(float(scales[0]), int(zero_points[0]), tensor.dtype.name)


def _check_zero_points(tensor: Tensor) -> None:
    assert tensor.quantization
    ends, zero_points = np.iinfo(tensor.dtype), tensor.quantization.zero_points
    if zero_points.min() < ends.min or zero_points.max() > ends.max:
        raise Unsupported(f"the zero point of '{tensor.name}' lies outside {tensor.type}.")


def element_type(tensor: Tensor) -> np.dtype[np.generic]:
    """That of the value which stands for `tensor`."""
    if tensor.quantization or tensor.dtype.kind == "f":
        return np.dtype(np.float32)
    return np.dtype(np.int64) if tensor.type == "INT32" else tensor.dtype


class Values:
    def __init__(self, b: FoldingBuilder) -> None:
        self.b = b
        self._constants: dict[Tensor, ir.Value] = {}
        self._channels_first: dict[ir.Value, ir.Value] = {}
        """For an NHWC value, the NCHW one that it is the transpose of."""

    def input(self, name: str, shape: Shape, tensor: Tensor) -> ir.Value:
        limits.check_tensor(name, shape)
        value = new_value(name, shape, element_type(tensor))
        self.b.graph.inputs.append(value)
        return value

    def constant(self, tensor: Tensor) -> ir.Value:
        if tensor not in self._constants:
            self._constants[tensor] = self._constant(tensor)
        return self._constants[tensor]

    def _constant(self, tensor: Tensor) -> ir.Value:
        b, quantization = self.b, tensor.quantization
        if quantization is None or tensor.type not in _NARROW:
            with np.errstate(over="ignore"):
                return b.constant(tensor.real().astype(element_type(tensor)))
        _check_zero_points(tensor)
        integers, count = b.constant(tensor.stored()), len(quantization.scales)
        axis, shape = (quantization.channel_axis(tensor.shape), [count]) if count > 1 else (0, [])
        scales = b.constant(quantization.scales.reshape(shape))
        zero_points = b.constant(quantization.zero_points.astype(tensor.dtype).reshape(shape))
        return b("DequantizeLinear", integers, scales, zero_points, axis=axis)

    def rounded(self, x: ir.Value, tensor: Tensor, name: str = "") -> ir.Value:
        """`x` with the quantization of `tensor`. What is stored of it takes any `name`."""
        b, affine = self.b, affine_of(tensor)
        inner = self._channels_first.get(x, x)
        if affine is None:
            self._name(x, name)
            return x
        self._name(inner, name and b.tensor_names.fresh(name + UNROUNDED))
        scale = b.constant(np.float32(affine.scale))
        zero_point = b.constant(np.array(affine.zero_point, affine.type))
        integers = b("QuantizeLinear", inner, scale, zero_point)
        self._name(integers, name)
        real = b("DequantizeLinear", integers, scale, zero_point)
        return real if inner is x else self.channels_last(real)

    def _name(self, value: ir.Value, name: str) -> None:
        if name:
            self.b.name_results([name], [value])

    def reinterpreted(self, x: ir.Value, source: Tensor | None, target: Tensor) -> ir.Value:
        """What the integers of `x` mean once they are copied, unchanged, into `target`."""
        old, new = affine_of(source), affine_of(target)
        if old is None or new is None or old == new:
            return x
        x = self.b("Mul", x, self.b.constant(new.scale / old.scale))
        return self.b("Add", x, self.b.constant((old.zero_point - new.zero_point) * new.scale))

    def has_channels_first(self, x: ir.Value) -> bool:
        return x in self._channels_first

    def channels_first(self, x: ir.Value) -> ir.Value:
        """NHWC to NCHW. A run of convolutions and pools has no transposes within it."""
        return self._channels_first.get(x) or self.b("Transpose", x, perm=[0, 3, 1, 2])

    def channels_last(self, x: ir.Value) -> ir.Value:
        y = self.b("Transpose", x, perm=[0, 2, 3, 1])
        self._channels_first[y] = x
        return y
