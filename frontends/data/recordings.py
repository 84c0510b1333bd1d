"""A folder of CSV or WAV files, as one data set. Each file is read by its own format's reader."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from capsc.frontends.data.classes import number_classes
from capsc.frontends.data.folders import listing
from capsc.frontends.data.named import only_input
from capsc.frontends.data.schema import Schema, listed, note
from capsc.frontends.data.stored import Dataset, Stored, TooShortError, in_memory, rejoined
from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.graph import Array, Shape

Reader = Callable[[Path, Mapping[str, Shape], Schema], Dataset]


def read_recordings(
    folder: Path,
    suffixes: Collection[str],
    read: Reader,
    inputs: Mapping[str, Shape],
    schema: Schema,
) -> Dataset:
    """A subfolder's name is the class of all its samples. The first file sets the columns."""
    name, _ = only_input(folder, inputs)
    files, classes = listing(folder, suffixes)
    parts, schema = _read_each(files, read, inputs, schema)
    stored = {file: part.inputs[name] for file, part in parts.items()}

    def samples() -> Iterator[Array]:
        for each in stored.values():
            yield from each.pieces(int(np.prod(each.shape[1:])))

    first = next(iter(stored.values()))
    for each in stored.values():
        if each.shape[1:] != first.shape[1:]:
            raise CapscError(
                f"{each.origin} gives samples of {list(each.shape[1:])}, and {first.origin} of "
                f"{list(first.shape[1:])}.",
                "Give every file the same columns.",
            )
    shape = (sum(each.shape[0] for each in stored.values()), *first.shape[1:])
    labels = _joined_labels(folder, parts.values())
    if classes:
        pairs = ((stored[f], c) for f, c in zip(files, classes, strict=True) if f in stored)
        names = [label for each, label in pairs for _ in range(each.shape[0])]
        labels, schema = number_classes(str(folder), names, schema, are_folders=True)
    elif all(part.names for part in parts.values()):
        names = [label for part in parts.values() for label in part.names or ()]
        labels, schema = number_classes(str(folder), names, schema)
    return Dataset({name: Stored(str(folder), shape, rejoined(samples))}, labels, schema)


def _read_each(
    files: list[Path], read: Reader, inputs: Mapping[str, Shape], schema: Schema
) -> tuple[dict[Path, Dataset], Schema]:
    """What holds for many files is said of the first alone."""
    parts, short, notes = {}, list[TooShortError](), dict[str, str]()
    for file in files:
        with warnings.catch_warnings(record=True, action="always", category=CapscWarning) as said:
            try:
                parts[file] = read(file, inputs, schema)
                schema = parts[file].schema
            except TooShortError as error:
                short.append(error)
        for message in (str(each.message) for each in said or ()):
            notes.setdefault(message.replace(str(file), ""), message)
    if not parts:
        raise short[0]
    for message in notes.values():
        note(message)
    if short:
        names = listed([file.name for file in files if file not in parts], 5)
        note(f"Left out, as shorter than one window: {names}.")
    return parts, schema


def _joined_labels(folder: Path, parts: Collection[Dataset]) -> Stored | None:
    found = [part.labels for part in parts if part.labels]
    if len(found) < len(parts) or len({each.shape[1:] for each in found}) > 1:
        return None
    return in_memory(f"The labels of {folder}", np.concatenate([each.load() for each in found]))


def read_recording(
    path: Path, read: Reader, inputs: Mapping[str, Shape], schema: Schema
) -> Dataset:
    """One file, with the names in its label column turned into class numbers."""
    data = read(path, inputs, schema)
    if not data.names:
        return data
    labels, schema = number_classes(str(path), data.names, data.schema)
    return replace(data, labels=labels, schema=schema)
