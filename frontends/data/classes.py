"""From the names of classes, in a label column or on folders, to the model's class numbers."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from capsc.frontends.data.schema import Schema, listed, note
from capsc.frontends.data.stored import Stored, in_memory
from capsc.ir.errors import CapscError, UsageError

_GIVE_CLASSES = "give --classes with all the names in the model's order"


def parse_classes(given: str | Iterable[object]) -> tuple[str, ...]:
    """From `--classes A,B,C`, or a list."""
    names = tuple(str(x).strip() for x in (given.split(",") if isinstance(given, str) else given))
    if not all(names) or len(set(names)) < max(len(names), 1):
        raise UsageError(
            f"The classes are {listed(names)}.",
            "Give each a name of its own, as in idle,walk,wave.",
        )
    return names


def number_classes(
    origin: str, names: Sequence[str], schema: Schema, are_folders: bool = False
) -> tuple[Stored | None, Schema]:
    """The class of each of `names`, and the schema with any classes that they reveal."""
    distinct = sorted(set(names))
    if schema.classes:
        numbers = {name: _index(origin, name, schema.classes) for name in distinct}
    elif all(map(_is_whole, distinct)):
        numbers = {name: int(name) for name in distinct}
        if are_folders and sorted(distinct, key=int) != distinct:
            note(
                f"The folders in {origin} are taken as class numbers. Keras and PyTorch sort them "
                f"as text, 10 before 2: if the model was trained so, give --classes "
                f"{','.join(distinct)}."
            )
    elif schema.class_count not in (None, len(distinct)):
        note(
            f"{origin} has {len(distinct)} classes ({listed(distinct)}) and the model has "
            f"{schema.class_count}, so its labels are left out. To use them, {_GIVE_CLASSES}."
        )
        return None, schema
    else:
        numbers = {name: number for number, name in enumerate(distinct)}
        schema = replace(schema, classes=tuple(distinct))
        if not are_folders:
            mapping = ", ".join(f"{n} {name[:40]!r}" for n, name in enumerate(distinct[:12]))
            note(
                f"The {len(distinct)} classes in {origin} are numbered in sorted order: {mapping}. "
                f"If the model has another order, {_GIVE_CLASSES}."
            )
    return in_memory(f"The labels of {origin}", np.array([numbers[x] for x in names])), schema


def _is_whole(name: str) -> bool:
    return name.isascii() and name.isdecimal() and len(name) < 10


def _loosely(name: str) -> str:
    """macOS keeps the accents in a folder's name as separate characters."""
    return unicodedata.normalize("NFKC", name).casefold()


def _index(origin: str, name: str, classes: Sequence[str]) -> int:
    """By its name, in any case. A number that is no class's name stands for itself."""
    for spell in (str, _loosely):
        if (spelled := [spell(each) for each in classes]).count(spell(name)) == 1:
            return spelled.index(spell(name))
    if _is_whole(name) and not any(map(_is_whole, classes)):
        return int(name)
    raise CapscError(
        f"{origin} has the class {name[:40]!r}, which is not among the model's: {listed(classes)}.",
        f"Rename or remove those samples, or {_GIVE_CLASSES}.",
    )
