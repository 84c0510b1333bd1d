"""The choices that a user has about how a model is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from numpy.typing import ArrayLike

from capsc.ir.graph import Shape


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
    fit_data: Callable[[str, Sequence[int | None]], Shape | None] | None = None
    """Completes an input's shape, with None for each free size, from the calibration data."""
