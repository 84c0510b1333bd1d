"""The test inputs that came with a model. Its build keeps them, for `validate` with no data."""

import io
from collections.abc import Mapping, Sequence

import numpy as np

from capsc.compiler.folder.files import COMPILE_AGAIN, Files
from capsc.ir.errors import CapscError, UsageError
from capsc.ir.graph import Array

_PATH = "test_data/input_{}.npy"


def to_files(inputs: Mapping[str, Array]) -> dict[str, bytes]:
    files = {}
    for number, x in enumerate(inputs.values()):
        np.save(content := io.BytesIO(), x)
        files[_PATH.format(number)] = content.getvalue()
    return files


def is_in(files: Files) -> bool:
    return _PATH.format(0) in files


def from_files(files: Files, names: Sequence[str]) -> dict[str, Array]:
    """Model inputs, which need no preprocessing."""
    if not is_in(files):
        raise UsageError("No test data came with this model.", "Pass --data.")
    try:
        return {name: np.load(io.BytesIO(files[_PATH.format(n)])) for n, name in enumerate(names)}
    except (KeyError, ValueError, EOFError):
        raise CapscError("The build's test data is damaged.", COMPILE_AGAIN) from None
