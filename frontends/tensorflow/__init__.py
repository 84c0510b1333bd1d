"""TensorFlow and Keras models in, plain ONNX out.

TensorFlow takes seconds to import, so a file is examined, and refused if need be, without it.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import onnx

from capsc.frontends.options import ImportOptions
from capsc.frontends.tensorflow import formats
from capsc.frontends.tensorflow.environment import quiet, require_extra
from capsc.frontends.tensorflow.failures import explain
from capsc.frontends.tensorflow.formats import Format
from capsc.ir.errors import CapscError, CapscWarning

__all__ = ["handles", "to_onnx"]


def handles(source: Any) -> bool:
    if isinstance(source, str | Path):
        return formats.identify(Path(source)) is not None
    return formats.keras_package(source) is not None


def to_onnx(source: Any, options: ImportOptions) -> onnx.ModelProto:
    """Convert a source that `handles` accepts, cut at the Keras layers in `options.outputs`."""
    origin = str(source) if isinstance(source, str | Path) else f"The model '{source.name}'"
    assumptions: list[str] = []
    with _failures_reported(origin), quiet():
        proto = _convert(source, origin, options, assumptions)
    for assumption in assumptions:
        warnings.warn(assumption, CapscWarning, stacklevel=2)
    return proto


def _convert(
    source: Any, origin: str, options: ImportOptions, assumptions: list[str]
) -> onnx.ModelProto:
    kind = formats.identify(Path(source)) if isinstance(source, str | Path) else None
    if kind is Format.CHECKPOINT:
        raise formats.weights_only(origin)
    require_extra(origin, "tensorflow", "tf2onnx")
    if kind is Format.KERAS:
        from capsc.frontends.tensorflow.keras_loader import convert_keras_file

        return convert_keras_file(Path(source), options, assumptions)
    if kind is Format.SAVED_MODEL:
        from capsc.frontends.tensorflow.saved_model import convert_saved_model

        return convert_saved_model(Path(source), options)
    from capsc.frontends.tensorflow.keras_model import convert_keras_model

    return convert_keras_model(source, options)


@contextmanager
def _failures_reported(origin: str) -> Iterator[None]:
    """Keras, tf2onnx and the user's own layers may raise anything at all."""
    try:
        yield
    except CapscError:
        raise
    except (Exception, SystemExit) as error:
        raise CapscError(
            f"{origin} cannot be imported: {explain(error)}",
            "Check that it loads and runs in TensorFlow. Define what it lacks in a file for "
            "--custom-objects, or export it as a SavedModel, which needs no Python code.",
        ) from error
