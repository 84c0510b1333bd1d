"""Quantization parameters and calibrated ranges, and where a model keeps them."""

import json
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import onnx_ir as ir

from capsc.ir.errors import CapscError
from capsc.ir.graph import Array

Scheme = Literal["affine", "pow2"]
Range = tuple[float, float]
Ranges = dict[str, Range]

QPARAMS_KEY = "ai.capsc.grid"
SCALES_KEY = "ai.capsc.weight_scales"
_RANGES_KEY = "ai.capsc.ranges"
_LARGEST_FLOAT = int(np.finfo(np.float32).max)


@dataclass(frozen=True)
class QuantParams:
    """real = scale · (integer − zero_point).

    The zero point lies beyond the integer type if the range leaves zero out. Otherwise, at 16 bits,
    it is 0.
    """

    scale: float
    zero_point: int = 0
    bits: int = 8
    kind: Literal["int", "uint", "float"] = "int"
    """Only a port can be unsigned, or float. A float is the real value itself."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f"{self.kind}{self.bits}")

    @property
    def limits(self) -> tuple[int, int]:
        if self.kind == "float":
            return -_LARGEST_FLOAT, _LARGEST_FLOAT
        least = 0 if self.kind == "uint" else -(1 << self.bits - 1)
        return least, least + self.span

    @property
    def span(self) -> int:
        """The greatest integer less the least. It bounds |integer − zero_point|."""
        return (1 << self.bits) - 1

    @property
    def largest_offset(self) -> int:
        """The greatest |integer − zero_point|."""
        low, high = self.limits
        return max(high - self.zero_point, self.zero_point - low)

    @property
    def offset(self) -> float:
        """What the integer 0 stands for, if the range leaves zero out. Otherwise 0."""
        low, high = self.limits
        return 0 if low <= self.zero_point <= high else -self.zero_point * self.scale

    @property
    def centred(self) -> "QuantParams":
        """The parameters with which the same integers stand for real − `offset`."""
        return QuantParams(self.scale, 0, self.bits) if self.offset else self

    @property
    def range(self) -> Range:
        low, high = self.limits
        return (low - self.zero_point) * self.scale, (high - self.zero_point) * self.scale

    def quantize(self, x: Array) -> Array:
        if self.kind == "float":
            return np.asarray(x, self.dtype)
        steps = np.rint(x / np.float32(self.scale)) + self.zero_point
        return np.asarray(np.clip(steps, *self.limits), self.dtype)

    def dequantize(self, q: Array) -> Array:
        return np.asarray((q.astype(np.float32) - self.zero_point) * np.float32(self.scale))


def find_qparams(value: ir.Value, key: str = QPARAMS_KEY) -> QuantParams | None:
    """An integer tensor's parameters, or those that a quantized source fixed for a float one."""
    text = value.metadata_props.get(key)
    return None if text is None else QuantParams(*json.loads(text))


def set_qparams(value: ir.Value, qparams: QuantParams, key: str = QPARAMS_KEY) -> None:
    kind = [] if qparams.kind == "int" else [qparams.kind]
    value.metadata_props[key] = json.dumps([qparams.scale, qparams.zero_point, qparams.bits, *kind])


def weight_scales_of(value: ir.Value | None) -> Array | None:
    """On float weights that the source model quantized, the scale of each output channel, or one
    for all."""
    text = value and value.metadata_props.get(SCALES_KEY)
    return np.array(json.loads(text), np.float64) if text else None


def set_weight_scales(value: ir.Value, scales: Array) -> None:
    value.metadata_props[SCALES_KEY] = json.dumps(scales.tolist())


def scale_weight_scales(old: ir.Value | None, new: ir.Value | None, by: Array | float) -> None:
    """Carry the scales over to the weights `new`, which are `old` times `by` in each channel."""
    if new and (scales := weight_scales_of(old)) is not None:
        set_weight_scales(new, scales * np.where(by, np.abs(by), 1))


def stored_ranges(model: ir.Model) -> Ranges:
    """The calibrated ranges that `model` carries, by tensor name."""
    try:
        stored = json.loads(model.metadata_props.get(_RANGES_KEY, "{}"))
        ranges = {name: (float(low), float(high)) for name, (low, high) in stored.items()}
        if all(math.isfinite(high - low) and low <= high for low, high in ranges.values()):
            return ranges
    except (ValueError, TypeError, AttributeError):
        pass
    raise CapscError(
        f"The ranges stored in the model's metadata ({_RANGES_KEY}) are damaged.",
        "Convert the model again from its source.",
    )


def store_ranges(model: ir.Model, ranges: Ranges) -> None:
    model.metadata_props[_RANGES_KEY] = json.dumps(ranges, sort_keys=True)
