"""Saving the target's outputs for every sample, as .npy, .npz or .csv."""

import io
import math
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from capsc.compiler.folder.files import write_file
from capsc.compiler.validation.scoring import class_output
from capsc.ir.errors import UsageError
from capsc.ir.graph import Array
from capsc.ir.outputs import Output

_CLASS = "class"


class Predictions:
    """Collects batches, and writes the file whole at the end. A bad path is refused at once."""

    def __init__(self, path: Path, outputs: Sequence[Output], data: object) -> None:
        self._path, self._outputs, self._suffix = path, outputs, path.suffix.lower()
        self._batches: list[Sequence[Array]] = []
        if self._suffix not in (".npy", ".npz", ".csv"):
            raise UsageError(
                f"Predictions cannot be saved as {path}.", "End the name in .npy, .npz or .csv."
            )
        if self._suffix == ".npy" and len(outputs) > 1:
            raise UsageError(
                f"{path} can hold one output, and the model has {len(outputs)}.",
                "End the name in .npz or .csv.",
            )
        if isinstance(data, str | os.PathLike) and _same_file(path, data):
            raise UsageError(f"{path} is the data.", "Give another name for the predictions.")

    def add(self, got: Sequence[Array]) -> None:
        self._batches.append(got)

    def save(self) -> None:
        arrays, content = self._arrays(), io.BytesIO()
        if self._suffix == ".npy":
            np.save(content, next(iter(arrays.values())))
        elif self._suffix == ".npz":
            with zipfile.ZipFile(content, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array)
        else:
            header = ",".join(title for name, x in arrays.items() for title in _titles(name, x))
            table = np.column_stack([x.reshape(len(x), -1) for x in arrays.values()])
            np.savetxt(content, table, "%.9g", ",", header=header, comments="", encoding="utf-8")
        write_file(self._path, content.getvalue())

    def _arrays(self) -> dict[str, Array]:
        """Each output as `Build.run` gives it, and then the class, if there is one."""
        joined = [np.concatenate(each) for each in zip(*self._batches, strict=True)]
        arrays: dict[str, Array] = {}
        for output, y in zip(self._outputs, joined, strict=True):
            name = _safe(output.name)
            while name in (*arrays, _CLASS):
                name += "_"
            arrays[name] = merge_batch(y)
        if (at := class_output(self._outputs)) is not None and self._outputs[at].has_classes:
            arrays[_CLASS] = np.asarray(self._outputs[at].classify(joined[at]))
        return arrays


def merge_batch(samples: Array) -> Array:
    """Drop the model's own batch axis of 1, so that the axis of samples takes its place."""
    return samples[:, 0] if samples.shape[1:2] == (1,) else samples


def _same_file(path: Path, other: str | os.PathLike[str]) -> bool:
    try:
        return path.samefile(other)
    except (OSError, ValueError):
        return False


def _safe(name: str) -> str:
    """A name from the model, as neither a path in an archive nor a spreadsheet's formula."""
    return re.sub(r"^\W|[^\w:.-]", "_", name) or "_"


def _titles(name: str, x: Array) -> list[str]:
    count = math.prod(x.shape[1:])
    return [name] if count == 1 else [f"{name}_{index}" for index in range(count)]
