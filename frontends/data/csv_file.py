"""CSV with a sample in each row, or a recording with a time step in each."""

import itertools
import math
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from capsc.frontends.data.columns import Columns, in_known_order, sort_columns
from capsc.frontends.data.flat_header import flat_header
from capsc.frontends.data.header import Head, read_head
from capsc.frontends.data.label_column import guess_label_column, read_labels
from capsc.frontends.data.layout import squeezed
from capsc.frontends.data.named import only_input
from capsc.frontends.data.schema import Schema, listed
from capsc.frontends.data.stored import Dataset, Stored, TooShortError, rejoined
from capsc.frontends.data.table import Row, Table
from capsc.frontends.data.windows import Window
from capsc.ir.errors import CapscError
from capsc.ir.graph import Array, Shape

CSV_SUFFIXES = {".csv", ".tsv", ".txt", ".dat"}
_BLOCK_VALUES = 1 << 14


@dataclass(frozen=True)
class _Body:
    """The rows of data. It keeps none of them, as a folder may have thousands of files."""

    table: Table
    names: list[str]
    first_line: int
    width: int

    def rows(self, used: Sequence[int]) -> Iterator[Row]:
        """Under a header, cells after the `used` ones may be left out."""
        least = max(used) + 1 if self.names else self.width
        for row in self.table.rows():
            if row.line >= self.first_line:
                if not least <= len(row.cells) <= self.width:
                    raise self._ragged(row)
                yield row

    def blocks(self, columns: list[int]) -> Iterator[Array]:
        rows = (self.table.values(row, columns, self.names) for row in self.rows(columns))
        while block := list(itertools.islice(rows, max(_BLOCK_VALUES // len(columns), 1))):
            yield np.array(block)

    def _ragged(self, row: Row) -> CapscError:
        lacking = self.names[len(row.cells) : len(row.cells) + 1]
        return CapscError(
            f"Line {row.line} of {self.table.path} has {len(row.cells)} values, but "
            f"{'the header' if self.names else f'line {self.first_line}'} has {self.width}"
            + (f": it stops before the column {listed(lacking)}." if lacking else "."),
            "Complete the shorter row, or remove the one that is not a sample.",
        )


def read_csv(path: Path, inputs: Mapping[str, Shape], schema: Schema) -> Dataset:
    name, shape = only_input(path, inputs)
    table, size = Table(path), math.prod(shape)
    head = read_head(table)
    body = _Body(table, head.names, head.rows[0].line, head.width)
    columns = sort_columns(path, head, shape, schema.columns or ())
    if not columns.features:
        raise _misfit(path, head, columns, name, shape)
    if columns.label is None and len(columns.features) == size + 1:
        ends = columns.features[0], columns.features[-1]
        columns.label = guess_label_column(path, head, ends, body.rows(ends))
        columns.features.remove(columns.label)
    used = [*columns.features, *columns.targets]
    rows = table.settle_decimal_mark(body.rows(used), used)
    is_flat = len(columns.features) == size
    window = Window(1, size, False, 1) if is_flat else _window(head, columns, shape, rows, schema)
    if window is None:
        raise _misfit(path, head, columns, name, shape)
    if not (count := window.count(rows)):
        raise TooShortError(
            f"{path} has {rows:,} rows, and a window of {name!r} takes {window.steps:,}.",
            "Give a longer recording.",
        )
    features, sample, schema = _arranged(path, head, columns.features, shape, is_flat, schema)
    sizes = (count, *(sample if is_flat else window.shape))
    stored = Stored(str(path), sizes, rejoined(lambda: window.cut(body.blocks(features))))
    data = Dataset({name: stored}, schema=schema)
    if columns.targets:
        values = rejoined(lambda: body.blocks(columns.targets))
        origin = f"The target columns of {path}"
        return replace(data, labels=Stored(origin, (count, len(columns.targets)), values))
    if (at := columns.label) is None:
        return data
    cells = (row.cells[at] for row in body.rows([at]))
    title = f"column {listed(head.names[at : at + 1]) or at + 1} of {path}"
    return read_labels(data, title, list(_window_labels(cells, window)))


def _window(head: Head, columns: Columns, shape: Shape, rows: int, schema: Schema) -> Window | None:
    """Any rows could fill a flat input, so for one the file must show that it is a signal."""
    channels, size = len(columns.features), math.prod(shape)
    window = Window.of(shape, channels, schema.hop)
    if rows * channels == size:
        return window or Window(rows, channels, False, rows)
    is_signal = columns.has_time or schema.hop or (channels == 1 and columns.label is None)
    is_signal = is_signal or len(schema.columns or ()) == channels
    return window if is_signal or len(squeezed(shape)) > 1 else None


def _arranged(
    path: Path, head: Head, features: list[int], shape: Shape, is_flat: bool, schema: Schema
) -> tuple[list[int], Shape, Schema]:
    """The columns in the model's order, a flat row's shape, and the schema with their names."""
    sizes, places = squeezed(shape), np.array(features)
    if not head.names:
        return features, (len(features),), schema
    names, sample = [head.names[at] for at in features], places.shape
    grid = flat_header(names) if is_flat and len(sizes) > 1 else None
    ends = [axis for axis in (0, -1) if grid and sizes[axis] == len(grid.channels)]
    if grid and not ends and len(grid.places) not in (sizes[0], sizes[-1]):
        raise CapscError(
            f"The header of {path} has {len(grid.places)} steps of the channels "
            f"{listed(grid.channels)}, which contradicts the input's shape, {list(shape)}.",
            "Give the columns in the input's own order, with no header, or save the data as .npy.",
        )
    if grid and len(ends) == 1:
        names, places, sample = grid.channels, places[grid.places], sizes
    if schema.columns is None:
        schema = replace(schema, columns=tuple(names))
    elif len(schema.columns) == len(names):
        places = places[..., in_known_order(path, names, schema.columns)]
    return (places.T if ends == [0] else places).ravel().tolist(), sample, schema


def _window_labels(cells: Iterator[str], window: Window) -> Iterator[str]:
    """The commonest label in each window. A tie goes to the latest."""
    held: deque[str] = deque(maxlen=window.steps)
    for rows, cell in enumerate(cells, 1):
        held.append(cell)
        if rows >= window.steps and (rows - window.steps) % window.hop == 0:
            yield Counter(reversed(held)).most_common(1)[0][0]


def _misfit(path: Path, head: Head, columns: Columns, name: str, shape: Shape) -> CapscError:
    named = f" ({listed([head.names[at] for at in columns.features])})" if head.names else ""
    return CapscError(
        f"{path} has {len(columns.features)} values in a row{named}, but the input {name!r} "
        f"{list(shape)} takes {math.prod(shape)}.",
        "Give one sample in each row, or a recording with a time column and a column for each "
        "channel. Remove any other columns of numbers.",
    )
