"""The choices that a user has about how a model is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from capsc.ir.errors import UsageError
from capsc.ir.graph import Array, Shape


@dataclass(frozen=True)
class ImportOptions:
    outputs: tuple[str, ...] = ()
    """The tensors or Keras layers at which the model ends; its own outputs if empty."""
    custom_objects: Path | None = None
    """A Python file that defines a Keras model's custom layers."""
    allow_code: bool = False
    """Whether code that is stored in the model file may run."""
    sizes: Mapping[str, int] = field(default_factory=dict)
    """The sizes of symbolic input dimensions other than the batch, by name."""
    shapes: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """Whole shapes, by input."""
    constants: Mapping[str, ArrayLike] = field(default_factory=dict)
    """The values that replace inputs, by input."""
    state: str | Sequence[str] | Mapping[str, str] = ()
    """Inputs, each with the output that is its value in the next run, or texts INPUT=OUTPUT."""
    stateless: bool = False
    """Whether all state is zeros before every run."""
    fit_data: Callable[[str, Sequence[int | None]], Shape | None] | None = None
    """Completes an input's shape, with None for each free size, from the calibration data."""

    def __post_init__(self) -> None:
        if not _all_numbers(self.shapes, "iu", lambda x: x.ndim == 1 and bool((x > 0).all())):
            raise UsageError(
                f"The shapes {self.shapes!r} are not positive whole sizes, by input.",
                "Write one as --shape audio=1,576, or in Python as shapes={'audio': (1, 576)}.",
            )
        if not _all_numbers(self.constants, "biuf", lambda x: x.size > 0):
            raise UsageError(
                f"The constants {self.constants!r} are not numbers, by input.",
                "Write one as --constant rate=16000, or in Python as constants={'rate': 16000}.",
            )


def _all_numbers(given: object, kinds: str, is_valid: Callable[[Array], bool]) -> bool:
    """Whether `given` is a mapping to arrays of those NumPy `kinds`."""
    if not isinstance(given, Mapping):
        return False
    try:
        return all(x.dtype.kind in kinds and is_valid(x) for x in map(np.asarray, given.values()))
    except ValueError:
        return False
