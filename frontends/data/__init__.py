"""Calibration and test data, as people keep it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from capsc.frontends.data.csv_file import CSV_SUFFIXES, read_csv
from capsc.frontends.data.folders import commonest_kind
from capsc.frontends.data.idx import is_idx, read_idx
from capsc.frontends.data.images import IMAGE_SUFFIXES, picture_size, read_images
from capsc.frontends.data.named import assign
from capsc.frontends.data.numpy_files import read_npy, read_npz
from capsc.frontends.data.preprocess import Preprocess
from capsc.frontends.data.protobuf import find_test_sets, read_pb, read_test_sets
from capsc.frontends.data.recordings import read_recording, read_recordings
from capsc.frontends.data.samples import StoredSamples
from capsc.frontends.data.schema import Schema, note
from capsc.frontends.data.sizes import completed
from capsc.frontends.data.stored import Dataset, in_memory, open_plain, pickled, reading
from capsc.frontends.data.table import encoding_of
from capsc.frontends.data.wav import WAV_SUFFIXES, is_wav, read_wav
from capsc.frontends.files import refuse_lfs_pointer
from capsc.ir.errors import CapscError
from capsc.ir.graph import Shape

__all__ = ["Preprocess", "Schema", "fit_to_data", "open_samples"]

_KINDS = (IMAGE_SUFFIXES, WAV_SUFFIXES, CSV_SUFFIXES)
"""What a folder may hold."""


def open_samples(
    source: Any,
    inputs: Mapping[str, Shape],
    preprocess: str | None = None,
    limit: int | None = None,
    with_targets: bool = False,
    schema: Schema | None = None,
) -> StoredSamples:
    """Open a path, an array, `(x, y)` or `{input name: array}` as samples of `inputs`.

    `inputs` gives each model input's shape at batch 1. The source may hold many samples or just
    one. With a `limit`, only that many are read, from the start. `with_targets` reads what
    came with the samples even if it is not classes. `schema` is what is known of the columns and
    the classes; the result has it with what the data adds.
    """
    schema = schema or Schema()
    expression = None if preprocess is None else Preprocess(preprocess)
    if isinstance(source, str | os.PathLike):
        with reading(os.fspath(source)):
            dataset = _read_path(Path(source), inputs, schema)
    else:
        dataset = _read_arrays(source, inputs)
    if dataset.schema == Schema():  # the formats of arrays have no use for one
        dataset = replace(dataset, schema=schema)
    if preprocess is None and dataset.schema.sample_rate and not schema.sample_rate:
        note(
            "Audio is read in 16-bit steps, from -32768 to 32767. If the model takes -1 to 1, "
            "give --preprocess x/32768."
        )
    return StoredSamples(dataset, inputs, expression, limit, with_targets)


def fit_to_data(source: Any, name: str, sizes: Sequence[int | None]) -> Shape | None:
    """The shape of an input, with its free `sizes` as arrays or images of `source` have them."""
    smallest = {name: tuple(size or 1 for size in sizes)}
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path and (
        path.suffix.lower() in IMAGE_SUFFIXES
        or (path.is_dir() and commonest_kind(path, *_KINDS) is IMAGE_SUFFIXES)
    ):
        stored = [(1, *picture_size(path), channels) for channels in (1, 3, 4)]
        return next(filter(None, (completed(shape, sizes) for shape in stored)), None)
    if path and (
        path.suffix.lower() in WAV_SUFFIXES or (path.is_dir() and not find_test_sets(path))
    ):
        return None  # a recording does not say how long a window is
    try:
        with reading(str(path)):
            dataset = (
                _read_path(path, smallest, Schema()) if path else _read_arrays(source, smallest)
            )
    except CapscError:
        if path and not path.exists():
            raise
        return None  # a table, for one, does not say where a sample ends
    return completed(dataset.inputs[name].shape, sizes)


def _read_arrays(source: Any, inputs: Mapping[str, Shape]) -> Dataset:
    if isinstance(source, tuple) and len(source) == 2:
        x, y = source
        labels = None if y is None else in_memory("y", y)
        return Dataset(_read_arrays(x, inputs).inputs, labels)
    if isinstance(source, Mapping):
        arrays = {str(key): in_memory(f"The array {key!r}", x) for key, x in source.items()}
        return assign("The data", arrays, inputs)
    return assign("The data", {"x": in_memory("The data", source)}, inputs)


def _read_path(path: Path, inputs: Mapping[str, Shape], schema: Schema) -> Dataset:
    """The content tells the format, and the suffix only where the content cannot."""
    if path.is_dir():
        return _read_folder(path, inputs, schema)
    if not path.is_file():
        problem = "is not a file or a folder" if path.exists() else "is missing"
        raise CapscError(f"The data {path} {problem}.", "Check the path.")
    with open_plain(path) as file:
        head = file.read(512)
    if not head:
        raise CapscError(f"The data {path} is empty.", "Copy or save it again.")
    refuse_lfs_pointer(head, str(path))
    if head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise pickled(str(path))
    suffix = path.suffix.lower()
    if head.startswith(b"\x93NUMPY") or suffix == ".npy":
        return read_npy(path, inputs)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")) or suffix == ".npz":
        return read_npz(path, inputs)
    if suffix == ".pb":
        return read_pb(path, inputs)
    if suffix in IMAGE_SUFFIXES:
        return read_images(path, inputs, schema)
    if is_idx(head):
        return read_idx(path, inputs)
    if is_wav(head):
        return read_wav(path, inputs, schema)
    if encoding_of(head):
        return read_recording(path, read_csv, inputs, schema)
    raise CapscError(
        f"{path} is not a kind of data file that capsc reads.",
        "Give a .npy, .npz, ONNX .pb, IDX, CSV or WAV file, an image, or a folder of such files.",
    )


def _read_folder(folder: Path, inputs: Mapping[str, Shape], schema: Schema) -> Dataset:
    if sets := find_test_sets(folder):
        return read_test_sets(sets, inputs)
    if (kind := commonest_kind(folder, *_KINDS)) is None:
        raise CapscError(
            f"The folder {folder} holds no images, recordings or ONNX test sets.",
            "Give a folder of images, CSV or WAV files, or the data file itself.",
        )
    if kind is IMAGE_SUFFIXES:
        return read_images(folder, inputs, schema)
    reader = read_wav if kind is WAV_SUFFIXES else read_csv
    return read_recordings(folder, kind, reader, inputs, schema)
