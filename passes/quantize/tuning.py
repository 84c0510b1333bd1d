"""What tuning tells the rule for a layer with weights: their width, pruning, and sample inputs."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar, cast

import onnx_ir as ir

from capsc.ir.graph import Array, name_of

T = TypeVar("T")


@dataclass(frozen=True)
class Choice:
    """How one layer gives up accuracy for flash."""

    bits: int = 8
    pruned: int = 0
    """How many of its input channels or input capsules it does without."""


Choices = Mapping[str, Choice]
"""By layer name. A layer that is not named keeps all its inputs, and 8 bits."""


@dataclass(frozen=True)
class LayerTuning:
    choice: Choice = Choice()
    input_rows: Array | None = None
    """[groups, n, depth]: some of the rows of input that the weights met in calibration."""
    _results: dict[Hashable, object] = field(default_factory=dict)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Cache `compute()`. A search quantizes a layer many times, and rounding is slow."""
        if (self.choice, key) not in self._results:
            self._results[self.choice, key] = compute()
        return cast(T, self._results[self.choice, key])


Tuning = Mapping[ir.Node, LayerTuning]


def layer_name(node: ir.Node) -> str:
    return node.name or name_of(node.outputs[0])
