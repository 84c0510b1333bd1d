"""The top of a CSV file: titles, the names of the columns, a row of units, and the first data."""

import itertools
import re
from dataclasses import dataclass

from capsc.frontends.data.schema import note
from capsc.frontends.data.table import Row, Table, is_number
from capsc.ir.errors import CapscError

_ROWS_SEEN = 60
_UNIT = re.compile(
    r"[\[(].*[\])]|[-–—%‰]*|.*[/^μΩ℃\xa1-\xbf].*|deg(rees?)?\s?[CF]?|sec(onds?)?|min|a\.?u\.?"
    r"|(?-i:[numckMGh]?(s|m|g|V|A|W|T|N|J|K|C|F|G|l|L|h|Pa|Hz|Wh|Nm|bar|rad|ohm|lx))"
    r"|dBm?|rpm|ppm|ppb|psi|lux|dps|lsb|counts?|raw|none|gauss|%\s?rh|units?",
    re.IGNORECASE,
)
"""The range of Latin-1 holds °, ², ³ and µ."""


@dataclass(frozen=True)
class Head:
    names: list[str]
    """One for each column; none if the file has no header."""
    rows: list[Row]
    """The first rows of data."""

    @property
    def width(self) -> int:
        return len(self.names) or len(self.rows[0].cells)

    def cells(self, column: int) -> list[str]:
        """Those that are filled."""
        return [cell for row in self.rows for cell in row.cells[column : column + 1] if cell]


def read_head(table: Table) -> Head:
    rows = list(itertools.islice(table.rows(), _ROWS_SEEN))
    usual = min((len(_numbers(row)) for row in rows[-3:] if _numbers(row)), default=1)
    above: list[Row] = []
    for at, row in enumerate(rows):
        numbers, filled = _numbers(row), sum(map(bool, row.cells))
        # A title such as `Run,7` is shorter than what follows, and is not all numbers.
        is_title = len(numbers) < filled and 2 * len(row.cells) <= len(rows[-1].cells)
        has_header = bool(above) and len(above[-1].cells) == len(row.cells)
        is_text = 2 * len(numbers) < filled and len(numbers) < usual
        if is_title or (is_text and not (has_header and _is_faulty_data(rows, at, usual))):
            above.append(row)
        elif not has_header and row is not rows[-1] and _counts_columns(numbers):
            above.append(row)
            if len(numbers) == len(row.cells):
                note(f"Line {row.line} of {table.path} counts 0, 1, 2…, so it is the header.")
        else:
            return Head(_names(table, above, rows[at:]), rows[at:])
    raise CapscError(
        f"{table.path} has no rows of numbers.",
        "Give a CSV file with a sample or a time step in each row, or a .npy or .npz file.",
    )


def _numbers(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell and is_number(cell)]


def _is_faulty_data(rows: list[Row], at: int, usual: int) -> bool:
    """A row with too few numbers, between names and data. It must not pass for the header."""
    before, row, after = rows[at - 1], rows[at], rows[at + 1 : at + 2]
    is_between = not _numbers(before) and any(len(_numbers(each)) >= usual for each in after)
    return is_between and bool(_numbers(row)) and not _holds_units(row, len(row.cells))


def _counts_columns(numbers: list[str]) -> bool:
    """pandas names columns that have no name 0, 1, 2 and so on."""
    return len(numbers) > 2 and numbers == [str(n) for n in range(len(numbers))]


def _names(table: Table, above: list[Row], data: list[Row]) -> list[str]:
    """A header is no narrower than the data, whose last cells may be empty."""
    width = len(data[0].cells)
    if len(above) > 1 and len(above[-2].cells) >= width and _holds_units(above[-1], width):
        note(f"Line {above[-1].line} of {table.path} is skipped, as a row of units.")
        above = above[:-1]
    return above[-1].cells if above and len(above[-1].cells) >= width else []


def _holds_units(row: Row, width: int) -> bool:
    others = [cell for cell in row.cells if not _UNIT.fullmatch(cell)]
    repeats = len(set(row.cells)) < len(row.cells)
    return repeats or len(row.cells) < width or 2 * len(others) <= len(row.cells)
