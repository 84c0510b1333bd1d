"""What a build was made from, and what its compile warned of. model.json and the report have it."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from capsc.ir.errors import CapscWarning


@dataclass(frozen=True)
class Provenance:
    model: str | None = None
    data: str | None = None
    caught: list[warnings.WarningMessage] = field(default_factory=list)

    def to_manifest(self) -> dict[str, Any]:
        ours = (
            str(each.message) for each in self.caught if issubclass(each.category, CapscWarning)
        )
        said = list(dict.fromkeys(ours))
        return {"source": self.model, "calibration_data": self.data, "warnings": said}


@contextmanager
def recording(model: object, data: object) -> Iterator[Provenance]:
    """Notes every warning, even one that the caller filters out, and issues it again at the end."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=CapscWarning) as log:
            caught = caught if log is None else log
            yield Provenance(_name(model), _name(data), caught)
    finally:
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def _name(source: object) -> str | None:
    """With no folder, so that a build does not depend on where its files lay."""
    return Path(source).name if isinstance(source, str | os.PathLike) else None
