"""CSV with a sample in each row, with or without a header, a label column and an index column."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from capsc.frontends.data.named import LABEL_NAME, class_numbers, only_input
from capsc.frontends.data.stored import Dataset, Stored, in_memory, rejoined
from capsc.frontends.data.table import Row, Table, is_number, number
from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.graph import Array, Shape

_INDEX_NAME = re.compile(r"|#|id|idx|index|row|time(stamp)?|file(_?name)?|unnamed: 0", re.I)
_NAME_THE_LABELS = "Add a header row that names the label column 'label'."


def read_csv(path: Path, encoding: str, inputs: Mapping[str, Shape]) -> Dataset:
    name, shape = only_input(path, inputs)
    size = math.prod(shape)
    table = Table(path, encoding)
    header, first = _start(table)
    width = len(first.cells)

    def rows() -> Iterator[Row]:
        for row in table.rows():
            if row.line >= first.line:
                _require_width(path, row, first)
                yield row

    columns, label = _named_columns(header, width, size)
    targets = _target_columns(header, columns, size)
    columns = [at for at in columns if at not in targets]
    ends: dict[int, list[str]] = {at: [] for at in (columns[0], columns[-1], label or 0)}

    def noting_ends() -> Iterator[Row]:
        for row in rows():
            for at, cells in ends.items():
                cells.append(row.cells[at])
            yield row

    table.check_decimal_marks(noting_ends())
    count = len(ends[columns[0]])
    if label is None and len(columns) == size + 1:
        label = _label_column(path, {at: ends[at] for at in (columns[0], columns[-1])})
        columns.remove(label)
    if len(columns) != size and count * len(columns) != size:
        raise CapscError(
            f"{path} has {len(columns)} values in a row, but the input {name!r} {list(shape)} "
            f"takes {size}.",
            "Give one sample in each row, with at most a label beside it.",
        )

    def samples() -> Iterator[Array]:
        return (table.values(row, columns) for row in rows())

    stored = Stored(str(path), (count, len(columns)), rejoined(samples))
    if targets:
        values = rejoined(lambda: (table.values(row, targets) for row in rows()))
        origin = f"The target columns of {path}"
        return Dataset({name: stored}, Stored(origin, (count, len(targets)), values))
    if label is None or len(columns) != size:
        return Dataset({name: stored})
    labels = _labels(path, label, ends[label])
    return Dataset({name: stored}, in_memory(f"Column {label + 1} of {path}", labels))


def _start(table: Table) -> tuple[list[str], Row]:
    """The header, if there is one, and the first row of data. Titles above them are skipped."""
    rows = list(itertools.islice(table.rows(), 30))
    header: list[str] = []
    for row in rows:
        filled = [cell for cell in row.cells if cell]
        numbers = [cell for cell in filled if is_number(cell)]
        # A title such as `Run,7` is shorter than what follows, and is not all numbers.
        title = len(numbers) < len(filled) and 2 * len(row.cells) <= len(rows[-1].cells)
        if title or 2 * len(numbers) < len(filled):
            header = row.cells
        elif len(header) != len(row.cells) and row is not rows[-1] and _counts_columns(numbers):
            header = row.cells
            if len(numbers) == len(row.cells):
                message = f"Line {row.line} of {table.path} counts 0, 1, 2…, so it is the header."
                warnings.warn(message, CapscWarning, stacklevel=2)
        else:
            return header if len(header) == len(row.cells) else [], row
    raise CapscError(
        f"{table.path} has no rows of numbers.",
        "Give a CSV file with one sample in each row, or a .npy or .npz file.",
    )


def _counts_columns(numbers: list[str]) -> bool:
    """pandas names columns that have no name 0, 1, 2 and so on."""
    return len(numbers) > 2 and numbers == [str(n) for n in range(len(numbers))]


def _require_width(path: Path, row: Row, first: Row) -> None:
    if len(row.cells) != len(first.cells):
        raise CapscError(
            f"Line {row.line} of {path} has {len(row.cells)} values, "
            f"but line {first.line} has {len(first.cells)}.",
            "Complete the shorter row, or remove the one that is not a sample.",
        )


def _named_columns(header: list[str], width: int, size: int) -> tuple[list[int], int | None]:
    """The columns of values and the label column, as far as the header tells them."""
    columns = list(range(width))
    if header and width > size and _INDEX_NAME.fullmatch(header[0]):
        del columns[0]
    named = [at for at in columns if header and LABEL_NAME.search(header[at])]
    named = [at for at in named if header[at].lower() != "y"] or named  # y may follow x
    if len(named) != 1 or len(columns) == 1:
        return columns, None
    if header[named[0]].lower() == "y" and (len(columns) <= size or "z" in map(str.lower, header)):
        return columns, None
    columns.remove(named[0])
    return columns, named[0]


def _target_columns(header: list[str], columns: list[int], size: int) -> list[int]:
    """Several columns that are named like labels, such as y0 and y1, if the rest are the input."""
    named = [at for at in columns if header and LABEL_NAME.search(header[at])]
    if len(columns) - len(named) != size:
        named = [at for at in named if header[at].lower() != "y"]  # y may follow x
    return named if len(named) > 1 and len(columns) - len(named) == size else []


def _label_column(path: Path, ends: Mapping[int, list[str]]) -> int:
    """The first or the last, whichever holds names or whole numbers; if both do, a few classes."""
    names = [at for at, cells in ends.items() if not any(map(is_number, cells)) and all(cells)]
    whole = {at: classes for at, cells in ends.items() if (classes := _whole_numbers(cells))}
    for candidates in (names, list(whole)):
        if len(candidates) == 1:
            return candidates[0]
    likely = [at for at, classes in whole.items() if _looks_like_classes(classes)]
    if len(likely) != 1:
        which = "both the first and the last" if whole else "neither the first nor the last"
        raise CapscError(
            f"{path} has one column more than the model takes, and {which} could be labels.",
            _NAME_THE_LABELS,
        )
    message = f"Column {likely[0] + 1} of {path} is taken as the labels. {_NAME_THE_LABELS}"
    warnings.warn(message, CapscWarning, stacklevel=2)
    return likely[0]


def _whole_numbers(cells: list[str]) -> list[int]:
    """All the cells, or none if any is not a whole number from 0 up."""
    whole = [int(n) for n in map(number, cells) if n is not None and n >= 0 and n.is_integer()]
    return whole if len(whole) == len(cells) else []


def _looks_like_classes(numbers: list[int]) -> bool:
    """Small and varied, where a pixel in a corner is large or nearly always the same."""
    return max(numbers) < 100 and np.bincount(numbers).max() < 0.9 * len(numbers)


def _labels(path: Path, column: int, cells: list[str]) -> Array:
    if not any(map(is_number, cells)) and all(cells):
        numbers = class_numbers(cells)
        classes = sorted(set(zip(numbers.tolist(), cells, strict=True)))
        listed = ", ".join(f"{n} {name[:40]!r}" for n, name in classes[:12])
        message = f"The {len(classes)} classes in {path} are numbered in sorted order: {listed}."
        warnings.warn(message, CapscWarning, stacklevel=2)
        return numbers
    for index, cell in enumerate(cells):
        if not is_number(cell):
            raise CapscError(
                f"The label of sample {index} (counted from 0), in column {column + 1} of {path}, "
                f"is {cell[:40]!r}.",
                "Give every row a class number, or every row a class name.",
            )
    return np.array([number(cell) for cell in cells])
