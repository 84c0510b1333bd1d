"""What a build spends on precision beyond 8-bit layers whose ranges hold zero."""

from dataclasses import dataclass

import onnx_ir as ir


@dataclass(frozen=True)
class Precision:
    """Its tensors and nodes belong to one float graph."""

    tensors: frozenset[ir.Value] = frozenset()
    """They are stored with 16 bits, and every layer that can reads them so."""
    weights: frozenset[ir.Node] = frozenset()
    """The convolutions and dense layers that have 16-bit weights."""
    offsets: bool = False
    """Whether a range may leave zero out. That takes enough samples to trust both its ends."""

    def __or__(self, other: "Precision") -> "Precision":
        offsets = self.offsets or other.offsets
        return Precision(self.tensors | other.tensors, self.weights | other.weights, offsets)
