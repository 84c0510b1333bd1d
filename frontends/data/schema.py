"""How data files map to a model: what the user says of that, and what a build remembers."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from capsc.ir.errors import CapscWarning, UsageError

_REMEMBERED = ("columns", "classes", "resize", "sample_rate")


@dataclass(frozen=True)
class Schema:
    """None stands for what is not known."""

    columns: tuple[str, ...] | None = None
    """The names of the input's features, or of a recording's channels, in the model's order."""
    classes: tuple[str, ...] | None = None
    """Their names, in the model's order."""
    class_count: int | None = None
    """How many classes the model tells apart."""
    hop: int | None = None
    """The rows from one window of a recording to the next. By default, a whole window."""
    resize: str | None = None
    """How to fit images of another size to the input."""
    sample_rate: int | None = None
    """Of audio, in hertz."""

    def __post_init__(self) -> None:
        if self.hop is not None and (not isinstance(self.hop, Integral) or int(self.hop) < 1):
            raise UsageError(f"The hop is {self.hop!r}.", "Give a number of steps, from 1 up.")
        if self.classes and self.class_count not in (None, len(self.classes)):
            raise UsageError(
                f"--classes names {len(self.classes)}, and the model has {self.class_count}.",
                "Name every class, in the order of the model's outputs.",
            )

    def to_manifest(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in _REMEMBERED}

    @classmethod
    def from_manifest(cls, manifest: Mapping[str, Any]) -> "Schema":
        found: dict[str, Any] = {
            key: tuple(x) if isinstance(x := manifest.get(key), list) else x for key in _REMEMBERED
        }
        return cls(**found)


def note(message: str) -> None:
    """Tell the user of a choice that was made in reading their data."""
    warnings.warn(message, CapscWarning, stacklevel=2)


def listed(names: Any, most: int = 12) -> str:
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")
