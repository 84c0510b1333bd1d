"""Models as the ONNX Model Zoo keeps them: in a folder or an archive with test data, or by name."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from capsc.frontends import tensorflow
from capsc.frontends.data.protobuf import find_test_sets
from capsc.frontends.zoo.archive import is_archive, unpack
from capsc.frontends.zoo.remote import download
from capsc.frontends.zoo.samples import read_inputs
from capsc.ir.errors import CapscError

__all__ = ["is_named", "opened", "read_inputs"]

_PREFIX = "zoo:"


def is_named(source: object) -> bool:
    """Whether it is `zoo:NAME`."""
    return isinstance(source, str | os.PathLike) and str(source).startswith(_PREFIX)


@contextmanager
def opened(source: Any) -> Iterator[tuple[Any, list[Path]]]:
    """The model file and its test sets. Any other source comes back as it is, with none."""
    if is_named(source):
        source = download(str(source).removeprefix(_PREFIX))
    if not isinstance(source, str | os.PathLike) or tensorflow.handles(Path(source)):
        yield source, []
    elif is_archive(Path(source)):
        with tempfile.TemporaryDirectory(prefix="capsc-") as folder:
            unpack(Path(source), Path(folder))
            try:
                yield _contents(Path(folder), str(source))
            except CapscError as error:
                if folder not in error.cause:
                    raise
                cause = error.cause.replace(folder, str(source))
                raise CapscError(cause, error.next_step) from None
    elif os.path.isdir(source):  # noqa: PTH112 - Path.is_dir raises for a name that is too long
        yield _contents(Path(source), str(source))
    else:
        yield source, []


def _contents(folder: Path, origin: str) -> tuple[Path, list[Path]]:
    """Archives that were made on macOS hold a hidden twin of each file."""
    for pattern in ("*.onnx", "*/*.onnx", "*/*/*.onnx"):
        found = sorted(path for path in folder.glob(pattern) if not path.name.startswith("."))
        if len(found) == 1:
            return found[0], find_test_sets(found[0].parent)
        if found:
            names = ", ".join(str(path.relative_to(folder)) for path in found[:10])
            raise CapscError(f"{origin} holds several models: {names}.", "Give the path of one.")
    raise CapscError(
        f"{origin} holds no .onnx file.",
        "Give a model file, a SavedModel, or a folder or archive with one ONNX model in it.",
    )
