"""Conversion between real-valued tensors in the source's layout and the model's C buffers."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from capsc.ir.errors import CapscWarning
from capsc.ir.graph import Array
from capsc.ir.ports import PORT_TYPES, Port
from capsc.ir.quantization import QuantParams
from capsc.runners.manifest import Manifest, port_dtype

_RANGE_MARGIN, _OUTLIER_SHARE = 0.1, 0.01
"""Data is on the wrong scale if over 1% of it lies more than a tenth of the range outside it.

Data like the calibration set has a few values just outside. A missed /255 puts most far outside.
"""


@dataclass(frozen=True)
class Buffer(Port):
    """An input or an output. Every array has a leading axis of samples."""

    qparams: QuantParams
    tensor: str
    """Its name in the integer graph."""
    dtype: np.dtype[Any]
    """The type of the values in the C buffer."""

    @classmethod
    def from_json(cls, port: Manifest) -> Self:
        dtype, shape, perm = port_dtype(port), tuple(port["shape"]), tuple(port["perm"])
        plain = PORT_TYPES[port.get("type", "int8")]
        qparams = replace(plain, scale=port["scale"], zero_point=port["zero_point"])
        return cls(port["name"], shape, perm, qparams, port["tensor"], dtype)

    def encode(self, x: Array) -> Array:
        """From real values in the source's layout, to the C buffer's type and layout."""
        return self.store(self.qparams.quantize(x))

    def decode(self, stored: Array) -> Array:
        """The inverse of `encode`."""
        return self.qparams.dequantize(stored.transpose(0, *np.argsort(self.perm) + 1))

    def from_bytes(self, samples: Sequence[bytes]) -> Array:
        return np.frombuffer(b"".join(samples), self.dtype).reshape(-1, *self.stored_shape)

    def noise(self, rng: np.random.Generator) -> bytes:
        """Random contents for the C buffer. Random bytes would give floats such as NaN."""
        count = math.prod(self.shape)
        if self.dtype.kind == "f":
            return rng.standard_normal(count).astype(self.dtype).tobytes()
        return rng.bytes(count * self.dtype.itemsize)

    def check_range(self, x: Array) -> bool:
        """Whether the data is on the build's scale. If not, which is the usual slip, warn."""
        if self.dtype.kind == "f":
            return True
        low, high = self.qparams.range
        margin = (high - low) * _RANGE_MARGIN
        too_wide = np.mean((x < low - margin) | (x > high + margin)) > _OUTLIER_SHARE
        if is_off := too_wide or 0 < np.ptp(x) < 2 * self.qparams.scale:
            warnings.warn(
                f"The data for the input '{self.name}' runs from {x.min():.3g} to {x.max():.3g}, "
                f"but the calibrated range is {low:.3g} to {high:.3g}. Check --preprocess.",
                CapscWarning,
                stacklevel=2,
            )
        return not is_off


def split_samples(stored: Sequence[Array]) -> list[list[bytes]]:
    """From an array for each input, to the buffers of each sample."""
    return [[x.tobytes() for x in sample] for sample in zip(*stored, strict=True)]


def join_samples(buffers: Sequence[Buffer], samples: Sequence[Sequence[bytes]]) -> list[Array]:
    """From the buffers of each sample, to an array for each output."""
    return list(map(Buffer.from_bytes, buffers, zip(*samples, strict=True)))


def noise_for(inputs: Sequence[Buffer]) -> list[bytes]:
    """The raw input buffers of an inference that is counted with no data. Always the same."""
    rng = np.random.default_rng(0)
    return [buffer.noise(rng) for buffer in inputs]
