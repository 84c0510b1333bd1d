"""A TFLite model as plain objects: subgraphs of operators, which read and write tensors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from capsc.frontends import limits
from capsc.frontends.onnx.inference import Unsupported
from capsc.ir.graph import Array, Shape

_FLOATS = ("FLOAT16", "FLOAT32", "FLOAT64")
INTEGERS = ("INT4", "INT8", "UINT8", "INT16", "UINT16", "INT32", "UINT32", "INT64")


@dataclass(frozen=True, eq=False)
class Quantization:
    """real = scale · (integer − zero point), with one pair for a tensor or for each channel."""

    scales: Array
    zero_points: Array
    axis: int = 0

    def channel_axis(self, shape: Shape) -> int:
        """Old converters name axis 3 for a bias too, so an axis that does not fit is looked for."""
        fitting = [axis for axis, size in enumerate(shape) if size == len(self.scales)]
        if self.axis in fitting:
            return self.axis
        if len(fitting) != 1:
            raise Unsupported(f"a tensor of shape {list(shape)} has {len(self.scales)} scales.")
        return fitting[0]


@dataclass(frozen=True, eq=False)
class Tensor:
    name: str
    type: str
    """As the schema spells it: FLOAT32, INT8, RESOURCE, ..."""
    shape: Shape
    quantization: Quantization | None = None
    content: Array | None = None
    """The bytes of a constant."""
    is_variable: bool = False
    is_sparse: bool = False
    free_axes: tuple[int, ...] = ()
    """The axes whose size was left open when the model was converted."""

    @property
    def dtype(self) -> np.dtype[Any]:
        if self.type not in (*_FLOATS, *INTEGERS, "BOOL"):
            raise Unsupported(f"its tensor '{self.name}' is {self.type}, which capsc cannot read.")
        return np.dtype("int8" if self.type == "INT4" else self.type.lower())

    def stored(self) -> Array:
        """The numbers of a constant, before any scale is applied."""
        limits.check_tensor(self.name, self.shape)
        count, packed = math.prod(self.shape), self.type == "INT4"
        size = (count + 1) // 2 if packed else count * self.dtype.itemsize
        content = np.zeros(0, np.uint8) if self.content is None else self.content
        if self.is_sparse or len(content) != size:
            raise Unsupported(
                f"the data of '{self.name}' does not fill its shape: it is sparse, compressed or "
                "damaged. Convert the model with dense weights."
            )
        if packed:  # two to a byte, the first in the low half
            halves = np.stack([content << 4, content], axis=1).view(np.int8) >> 4
            return halves.ravel()[:count].reshape(self.shape)
        numbers = content != 0 if self.type == "BOOL" else content.view(self.dtype)
        return np.array(numbers).reshape(self.shape)

    def real(self) -> Array:
        """The numbers that a constant stands for."""
        stored, quantization = self.stored(), self.quantization
        if quantization is None:
            return stored
        shape = [1] * stored.ndim
        if len(quantization.scales) > 1:
            shape[quantization.channel_axis(self.shape)] = -1
        steps = stored.astype(np.float64) - quantization.zero_points.reshape(shape)
        return np.asarray(steps * quantization.scales.reshape(shape))


@dataclass(frozen=True, eq=False)
class Operator:
    kind: str
    """A builtin's name in the schema, such as CONV_2D, or a custom operator's own name."""
    inputs: tuple[Tensor | None, ...]
    outputs: tuple[Tensor, ...]
    options: Mapping[str, Any] = field(default_factory=dict)
    """By the schema's field names, such as `stride_w`."""
    is_custom: bool = False

    @property
    def name(self) -> str:
        """Operators have no names of their own, so one goes by its first result."""
        return self.outputs[0].name if self.outputs else self.kind.lower()


@dataclass(frozen=True)
class Subgraph:
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    operators: tuple[Operator, ...]
    tensors: tuple[Tensor, ...]
