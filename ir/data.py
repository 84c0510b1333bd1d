"""Samples, as the frontends hand them to the passes and the runners."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from capsc.ir.graph import Array


@dataclass(frozen=True)
class Batch:
    inputs: dict[str, Array]
    """For each model input, float32 [samples, *its shape], already preprocessed."""
    labels: Array | None = None
    """The class of each sample, if what came with the data can be read as classes."""
    targets: Array | None = None
    """What came with the data, as it is: float64 [samples, ...]."""


class Samples(Protocol):
    """Data that can be read more than once, a batch at a time."""

    @property
    def labels(self) -> Array | None:
        """The class of every sample, if that is known."""

    def __len__(self) -> int: ...

    def batches(self, size: int) -> Iterator[Batch]: ...


@dataclass(frozen=True)
class InMemory:
    """`Samples` over arrays that are model inputs already."""

    inputs: dict[str, Array]
    labels: Array | None = None

    def __len__(self) -> int:
        return len(next(iter(self.inputs.values())))

    def batches(self, size: int) -> Iterator[Batch]:
        for at in range(0, len(self), size):
            inputs = {name: x[at : at + size] for name, x in self.inputs.items()}
            yield Batch(inputs, None if self.labels is None else self.labels[at : at + size])
