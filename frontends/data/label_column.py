"""The label column of a CSV file: finding one that has no name, and reading it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from capsc.frontends.data.header import Head
from capsc.frontends.data.schema import listed, note
from capsc.frontends.data.stored import Dataset, in_memory
from capsc.frontends.data.table import Row, is_number, number
from capsc.ir.errors import CapscError

_NAME_THE_LABELS = "Name the label column 'label' in a header row, or remove the spare column."


def guess_label_column(path: Path, head: Head, ends: Sequence[int], rows: Iterable[Row]) -> int:
    """The first or the last, whichever holds whole numbers; if both do, that with a few classes."""
    cells: dict[int, list[str]] = {at: [] for at in ends}
    for row in rows:
        for at, column in cells.items():
            column.append(row.cells[at])
    whole = {at: classes for at, column in cells.items() if (classes := _whole_numbers(column))}
    if len(whole) == 1:
        return next(iter(whole))
    likely = [at for at, classes in whole.items() if _looks_like_classes(classes)]
    if len(likely) != 1:
        which = "both the first and the last" if whole else "neither the first nor the last"
        named = f" ({listed([head.names[at] for at in ends])})" if head.names else ""
        raise CapscError(
            f"{path} has one column more than the model takes, and {which}{named} could be labels.",
            _NAME_THE_LABELS,
        )
    note(f"Column {likely[0] + 1} of {path} is taken as the labels. {_NAME_THE_LABELS}")
    return likely[0]


def read_labels(data: Dataset, title: str, cells: list[str]) -> Dataset:
    """Names are left for `number_classes`. So are numbers, if the model's classes are called so."""
    are_known = set(cells) <= set(data.schema.classes or ())
    if are_known or (all(cells) and not any(map(is_number, cells))):
        return replace(data, names=cells)
    for index, cell in enumerate(cells):
        if not is_number(cell):
            raise CapscError(
                f"The label of sample {index} (counted from 0), in {title}, is {cell[:40]!r}.",
                "Give every row a class number, or every row a class name.",
            )
    values = np.array([number(cell) for cell in cells])
    return replace(data, labels=in_memory(f"The {title}", values))


def _whole_numbers(cells: list[str]) -> list[int]:
    """All the cells, or none if any is not a whole number from 0 up."""
    whole = [int(n) for n in map(number, cells) if n is not None and n >= 0 and n.is_integer()]
    return whole if len(whole) == len(cells) else []


def _looks_like_classes(numbers: list[int]) -> bool:
    """Small and varied, where a pixel in a corner is large or nearly always the same."""
    return max(numbers) < 100 and np.bincount(numbers).max() < 0.9 * len(numbers)
