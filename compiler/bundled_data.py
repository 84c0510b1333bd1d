"""The test inputs that came with a model. Its build keeps them, for `validate` with no data."""

import io
import warnings
from collections.abc import Mapping

import numpy as np

from capsc.compiler.folder.files import COMPILE_AGAIN, Files
from capsc.compiler.validation.buffers import Buffer
from capsc.frontends import zoo
from capsc.ir.errors import CapscError, CapscWarning, UsageError
from capsc.ir.graph import Array
from capsc.runners.manifest import Manifest

_PATH = "test_data/input_{}.npy"
_NOISE_SAMPLES = 8


def to_files(inputs: Mapping[str, Array]) -> dict[str, bytes]:
    files = {}
    for number, x in enumerate(inputs.values()):
        np.save(content := io.BytesIO(), x)
        files[_PATH.format(number)] = content.getvalue()
    return files


def is_available(files: Files, manifest: Manifest) -> bool:
    return _PATH.format(0) in files or zoo.is_named(manifest.get("source"))


def load(files: Files, manifest: Manifest) -> dict[str, Array]:
    """Model inputs, which need no preprocessing."""
    if not is_available(files, manifest):
        raise UsageError("No test data came with this model.", "Pass --data.")
    if _PATH.format(0) not in files:
        return _noise(manifest)
    names = [port["name"] for port in manifest["inputs"]]
    try:
        return {name: np.load(io.BytesIO(files[_PATH.format(n)])) for n, name in enumerate(names)}
    except (KeyError, ValueError, EOFError):
        raise CapscError("The build's test data is damaged.", COMPILE_AGAIN) from None


def _noise(manifest: Manifest) -> dict[str, Array]:
    """For a zoo model whose archive could not be had: values across each input's range."""
    warnings.warn(
        "The build has none of the zoo's test data, so the inputs are noise. That shows whether "
        "the target is exact, but says nothing of accuracy: for that, pass --data.",
        CapscWarning,
        stacklevel=1,
    )
    rng, data = np.random.default_rng(0), {}
    for buffer in map(Buffer.from_json, manifest["inputs"]):
        samples = [buffer.noise(rng) for _ in range(_NOISE_SAMPLES)]
        data[buffer.name] = buffer.decode(buffer.from_bytes(samples))
    return data
