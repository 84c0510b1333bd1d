"""Between real-valued tensors in the source's layout and the model's int8 C buffers."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from capsc.ir.errors import CapscWarning
from capsc.ir.graph import Array
from capsc.ir.ports import Port
from capsc.ir.quantization import QuantParams
from capsc.runners import Manifest


@dataclass(frozen=True)
class Buffer(Port):
    """An input or an output. Every array has a leading axis of samples."""

    qparams: QuantParams
    tensor: str
    """Its name in the integer graph."""

    @classmethod
    def from_json(cls, port: Manifest) -> Self:
        qparams = QuantParams(port["scale"], port["zero_point"])
        return cls(port["name"], tuple(port["shape"]), tuple(port["perm"]), qparams, port["tensor"])

    def encode(self, x: Array) -> Array:
        return self.store(self.qparams.quantize(x))

    def decode(self, stored: Array) -> Array:
        return self.qparams.dequantize(stored.transpose(0, *np.argsort(self.perm) + 1))

    def from_bytes(self, samples: Sequence[bytes]) -> Array:
        return np.frombuffer(b"".join(samples), np.int8).reshape(-1, *self.stored_shape)

    def check_range(self, x: Array) -> bool:
        """Whether the data is on the build's scale. If not, which is the usual slip, warn."""
        low, high = self.qparams.range
        margin = (high - low) / 10
        too_wide = np.mean((x < low - margin) | (x > high + margin)) > 0.01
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
