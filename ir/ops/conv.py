"""Convolution, on HWC images:

    products[y, x, o] = Σ weights[o, r, s, c] · input[y·stride + r·dilation − pad, …, c]
    sum[y, x, o] = (products[y, x, o] >> drop) + bias[o]

The input's zero point is folded into the bias, and the padding holds it. A dense layer is a 1×1
convolution of an image with one row.

Input × weights is 8×8, 8×4, 16×8 or 16×16 bits, and the output has 8 or 16 in each case.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capsc.ir.arithmetic import exact_product_type
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.base import sparse
from capsc.ir.ops.integer import RequantizingOp
from capsc.ir.ops.window import WindowOp

_VALUES_AT_ONCE = 1 << 20
"""The reference runs small samples together, to spread NumPy's overhead, up to about this size."""


@dataclass(frozen=True, eq=False, kw_only=True)
class QConv(WindowOp, RequantizingOp):
    weights: Array
    """int8 or int16 [outputs, window height, window width, inputs / groups]"""
    bias: Array
    """int32 [outputs]"""
    weight_bits: int = 8
    """With 4, every weight lies in −8 … 7, and a backend may pack two to a byte. 4 goes only
    with an 8-bit input, and 16 only with a 16-bit one."""
    groups: int = 1
    input_zero_point: int = 0
    input_bits: int | None = None
    """The width of the input tensor. None means 8, and keeps the attribute out of ONNX files."""
    drop: int = sparse(0)
    """The low bits that are shifted out of the products, which then need 64 bits. Below 32, and 0
    for an 8-bit input. With 0, accumulators that wrap at 32 bits give the right sum."""

    @property
    def input_dtype(self) -> np.dtype[Any]:
        return np.dtype(f"int{self.input_bits or 8}")

    @property
    def has_known_widths(self) -> bool:
        """Whether the widths of its input and its weights are a pair that kernels exist for."""
        if self.input_bits == 16:
            return self.weight_bits == 8 * self.weights.itemsize and 0 <= self.drop < 32
        return self.weight_bits in (4, 8) and not self.drop

    @property
    def window(self) -> Shape:
        return self.weights.shape[1:3]

    @property
    def is_depthwise(self) -> bool:
        return self.weights.shape[3] == 1 and 1 < self.groups == len(self.weights)

    @property
    def is_pointwise(self) -> bool:
        plain = self.strides == (1, 1) and not any(self.pads)
        return plain and self.window == (1, 1) and self.groups == 1

    def label(self, *inputs: Shape) -> str:
        if self.is_pointwise and inputs[0][1] == 1:
            return "Dense"
        return "DepthwiseConv" if self.is_depthwise else "Conv"

    def output_shape(self, *inputs: Shape) -> Shape:
        return (1, *self.output_size(inputs[0]), len(self.weights))

    def macs(self, *inputs: Shape) -> int:
        return math.prod(self.output_size(inputs[0])) * self.weights.size

    def with_outputs(self, channels: Array) -> "QConv":
        """This layer with those output channels alone, in that order."""
        fields = ("weights", "bias", "multiplier")
        return replace(self, **{field: getattr(self, field)[channels] for field in fields})

    def keeping(self, channels: Array) -> "QConv | None":
        if not self.is_depthwise:
            return None
        return replace(self.with_outputs(channels), groups=len(channels))

    def sum_limits(self) -> tuple[Array, Array]:
        """The least and the greatest sum of each output channel, over every possible input."""
        weights = self.weights.reshape(len(self.weights), -1).astype(np.int64)
        up, down = np.maximum(weights, 0).sum(1), np.minimum(weights, 0).sum(1)
        x = np.iinfo(self.input_dtype)
        least, greatest = x.min * up + x.max * down, x.max * up + x.min * down
        return (least >> self.drop) + self.bias, (greatest >> self.drop) + self.bias

    def run(self, *inputs: Array) -> Array:
        x = inputs[0]
        step = max(_VALUES_AT_ONCE // (x[0].size * max(math.prod(self.window), len(self.bias))), 1)
        parts = (x[at : at + step] for at in range(0, len(x), step))
        return np.concatenate([self.finish(self.sums(part)) for part in parts])

    def sums(self, x: Array) -> Array:
        """The int64 accumulators, bias included, for [samples, 1, H, W, C] inputs."""
        windows = self.windows(x, self.input_zero_point)
        pixels, taps = windows.shape[:4], math.prod(self.window)
        grouped = windows.reshape(math.prod(pixels), taps, self.groups, -1).transpose(2, 0, 1, 3)
        weights = self.weights.reshape(self.groups, len(self.weights) // self.groups, -1)
        exact = exact_product_type(x.dtype, weights.dtype, weights.shape[2])
        patches = grouped.astype(exact, order="C").reshape(self.groups, -1, weights.shape[2])
        products = patches @ weights.astype(exact).transpose(0, 2, 1)
        sums = products.transpose(1, 0, 2).reshape(*pixels, -1).astype(np.int64)
        return np.asarray((sums >> self.drop) + self.bias)
