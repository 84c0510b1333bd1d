"""The inputs that come with a zoo model, and checking the import against the outputs that do."""

import warnings
from pathlib import Path

import numpy as np
import onnx_ir as ir

from capsc.frontends.data import open_samples
from capsc.frontends.data.protobuf import numbered_files, read_set, read_tensor
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import Array, name_of, shape_of
from capsc.ir.ops import to_proto
from capsc.ir.quantization import find_qparams
from capsc.ir.session import Session
from capsc.ir.state import port_inputs

_MOST_BYTES = 1 << 26
"""A build keeps the inputs, so no further set is read once they take this much."""
_MOST_ERROR = 0.3
"""Relative. The stored outputs of a quantized model hold its rounding noise."""


def read_inputs(sets: list[Path], model: ir.Model, whole: bool) -> dict[str, Array]:
    """For each input, real values as [samples, *its shape]. `whole` says the model was not cut."""
    shapes = {name_of(value): shape_of(value) for value in port_inputs(model.graph)}
    parts: dict[str, list[Array]] = {name: [] for name in shapes}
    for folder in sets:
        stored = read_set(folder, shapes)
        real = {name_of(v): _real(stored[name_of(v)], v) for v in port_inputs(model.graph)}
        for batch in open_samples(real, shapes).batches(1):
            for name, x in batch.inputs.items():
                parts[name].append(x)
        if sum(len(each) * each[0].nbytes for each in parts.values()) > _MOST_BYTES:
            break
    if whole:
        _check_outputs(sets[0], model, {name: each[0][0] for name, each in parts.items()})
    return {name: np.concatenate(each) for name, each in parts.items()}


def _real(x: Array, value: ir.Value) -> Array:
    """A quantized model with integer inputs comes with its integers."""
    if x.dtype not in (np.int8, np.uint8) or not (qparams := find_qparams(value)):
        return x
    return qparams.dequantize(x.astype(np.int32) - np.iinfo(x.dtype).min - 128)


def _check_outputs(folder: Path, model: ir.Model, sample: dict[str, Array]) -> None:
    results = Session(to_proto(model))(sample)
    files = numbered_files(folder, "output")
    for file, output in zip(files, model.graph.outputs, strict=False):
        name, wanted = read_tensor(file)
        got = results.get(name, results[name_of(output)]).ravel()
        if wanted.dtype == np.float64 and wanted.size == got.size:
            error, size = np.linalg.norm(got - wanted.ravel()), np.linalg.norm(wanted)
            if error > _MOST_ERROR * size + 1e-6:
                warnings.warn(
                    f"The model does not give the output that is stored with it in "
                    f"{folder.name}/{file.name}. That data may belong to another model.",
                    CapscWarning,
                    stacklevel=1,
                )
