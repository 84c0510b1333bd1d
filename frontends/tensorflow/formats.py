"""Telling TensorFlow's file formats apart by their content."""

import re
import zipfile
from enum import Enum, auto
from pathlib import Path

from capsc.ir.errors import CapscError

HDF5 = b"\x89HDF\r\n\x1a\n"
CONFIG, METADATA, WEIGHTS = "config.json", "metadata.json", "model.weights.h5"
"""The members of a .keras archive."""
SAVED_MODEL = "saved_model.pb"

_CHECKPOINT = re.compile(r"\.(ckpt(-\d+)?|index|data-\d+-of-\d+)$")
_LFS = b"version https://git-lfs"


class Format(Enum):
    KERAS = auto()
    SAVED_MODEL = auto()
    CHECKPOINT = auto()


def identify(path: Path) -> Format | None:
    """The format, or None to leave a path to the ONNX reader, which explains unreadable files."""
    try:
        if path.is_dir():
            return _identify_folder(path)
        if not path.is_file():
            return Format.CHECKPOINT if Path(f"{path}.index").is_file() else None
        return _identify_file(path)
    except (OSError, ValueError):
        return None


def _identify_folder(path: Path) -> Format | None:
    for member, kind in (
        (SAVED_MODEL, Format.SAVED_MODEL),
        (WEIGHTS, Format.KERAS),
        ("checkpoint", Format.CHECKPOINT),
    ):
        if (path / member).is_file():
            return kind
    return None


def _identify_file(path: Path) -> Format | None:
    with path.open("rb") as file:
        head = file.read(len(_LFS))
    if head in (b"", _LFS):
        return None
    if head.startswith(HDF5) or path.suffix in (".h5", ".hdf5", ".keras") or _holds_keras(path):
        return Format.KERAS
    if path.name == SAVED_MODEL:
        return Format.SAVED_MODEL
    return Format.CHECKPOINT if _CHECKPOINT.search(path.name) else None


def _holds_keras(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return WEIGHTS in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError):
        return False


def keras_package(source: object) -> str | None:
    """`keras` or `tf_keras`, if `source` is a live model of one of them."""
    for base in type(source).__mro__:
        package = base.__module__.partition(".")[0]
        if base.__name__ == "Model" and package in ("keras", "tf_keras"):
            return package
    return None


def weights_only(origin: str) -> CapscError:
    return CapscError(
        f"{origin} holds weights only, and nothing that says how they are connected.",
        "Build the model in Python and call model.load_weights() on this file. Then pass the "
        "model to capsc.compile(), or save it whole with model.save('model.keras').",
    )


def damaged(origin: object, kind: str, detail: str = "") -> CapscError:
    return CapscError(
        f"{origin} is truncated, damaged or not {kind}{f' ({detail})' if detail else ''}.",
        "Copy or save the model again.",
    )
