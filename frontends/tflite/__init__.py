"""TFLite files in, ONNX out: float operators, with QDQ pairs for the scales that the file has."""

from pathlib import Path
from typing import Any

import onnx

from capsc.frontends import files
from capsc.frontends.options import ImportOptions
from capsc.frontends.tflite.convert import convert
from capsc.ir.state import STATE_KEY

__all__ = ["STATE_KEY", "handles", "to_onnx"]


def handles(source: Any) -> bool:
    """By the file's suffix, or by its identifier whatever it is called."""
    if not isinstance(source, str | Path):
        return False
    try:
        if not (path := Path(source)).is_file():
            return False
        with path.open("rb") as file:
            return path.suffix == ".tflite" or file.read(8)[4:] == b"TFL3"
    except (OSError, ValueError):
        return False


def to_onnx(path: Path, options: ImportOptions) -> onnx.ModelProto:
    """The model as far as `options.outputs`. Its inputs and outputs hold real values."""
    from capsc.frontends.tflite.flatbuffer import parse  # the schema is 200 modules to import

    return convert(parse(files.read_bytes(path, "The model file"), str(path)), options)
