"""Delimited text as rows of cells: encodings, separators, and how numbers are spelled."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import cast

from capsc.frontends.data.stored import open_plain, reading
from capsc.ir.errors import CapscError

MAX_LINE = 1 << 26

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;|, "
"""In the order of preference: a comma or a space may also be part of a cell."""
_DIGITS = re.compile(r"[-+]?[\d.,][\d.,' ]*([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*")
_COMMENT = re.compile(r"\s*#(?![A-Z/0#]{2,}[!?]?[\t;|,])")
"""A row that begins with a spreadsheet's #N/A or #DIV/0! is a fault, not a comment."""
_OPEN_CELL = re.compile(r'(^|[\t;|,] ?)"(?:[^"]|"")*+\Z')
_MOST_CELL_LINES = 100
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2019": "'", "\ufeff": None, "\x1a": None}
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-."}  # their full-width forms
)
_LEGACY = "capsc.cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8. Only names have any, so another code page does no worse than
    misspell them."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    stray = error.object[error.start : error.end]
    return stray.decode("cp1252", "backslashreplace"), error.end


codecs.register_error(_LEGACY, _as_cp1252)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def encoding_of(head: bytes) -> str | None:
    """From a file's first bytes; None if they are not text."""
    marked = [name for mark, name in _BOMS.items() if head.startswith(mark)]
    for encoding in marked[:1] or ("utf-8-sig", "utf-16-le", "utf-16-be"):
        text = head.decode(encoding, "ignore")
        mostly_ascii = 2 * len(text.encode("ascii", "ignore")) > len(text)
        if (marked or mostly_ascii) and not re.search("[\0-\x08\x0e-\x19]", text):
            return encoding
    return None


def number(cell: str, decimal: str = "") -> float | None:
    """With no `decimal` mark given, the last comma or point is one. Others group thousands."""
    if decimal != ",":
        with suppress(ValueError):
            return float(cell)
    if not _DIGITS.fullmatch(cell):
        return float(cell) if cell.lower().lstrip("+-") in ("nan", "inf", "infinity") else None
    decimal = decimal or _decimal_mark(cell) or ","
    whole, _, fraction = cell.partition(decimal)
    if _THOUSANDS.fullmatch(whole):
        whole = re.sub(r"[^-+\d]", "", whole)
    try:
        return float(f"{whole}.{fraction}" if decimal in cell else whole)
    except ValueError:
        return None


def _decimal_mark(cell: str) -> str:
    """The mark that this number proves its file to use; none for 1,234 or 1.234."""
    marks = re.findall("[.,]", cell)
    if not marks or _GROUPED.fullmatch(cell):
        return ""
    return marks[-1] if marks.count(marks[-1]) == 1 else ",."[marks[-1] == ","]


def is_number(cell: str) -> bool:
    return number(cell) is not None


class Table:
    def __init__(self, path: Path) -> None:
        with reading(str(path)), open_plain(path) as file:
            encoding = encoding_of(file.read(512))
        if encoding is None:
            raise CapscError(f"{path} is empty, or is not text.", "Save it again, or remove it.")
        self.path, self._encoding, self._decimal = path, encoding, "."
        sample = [line for _, line in itertools.islice(self._lines(), 20)]
        self._separator = max(_SEPARATORS, key=partial(_rows_of_numbers, sample))

    def rows(self) -> Iterator[Row]:
        """Without comments, empty rows, padding and empty cells at the end of a row."""
        for at, line in self._lines():
            if '"' in line or self._separator == " ":
                with reading(f"Line {at} of {self.path}", csv.Error):
                    cells = _split(line, self._separator)
            else:
                cells = line.split(self._separator)  # several times as fast
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(at, cells)

    def values(self, row: Row, columns: Sequence[int], names: Sequence[str]) -> list[float]:
        values = [number(row.cells[column], self._decimal) for column in columns]
        if None not in values:
            return cast(list[float], values)
        column = columns[values.index(None)]
        cell, name = row.cells[column], f" ({names[column][:40]!r})" if names else ""
        raise CapscError(
            f"Line {row.line}, column {column + 1}{name} of {self.path} "
            + (f"holds {cell[:40]!r}, which is not a plain number." if cell else "is empty."),
            "Write every value as a number with no unit, or remove the row.",
        )

    def settle_decimal_mark(self, rows: Iterator[Row], columns: Sequence[int]) -> int:
        """1,234 may be a thousand or one. Other cells, such as 0,5, must settle which.

        Returns the number of rows.
        """
        proofs: dict[str, str] = {}
        doubts: dict[str, str] = {}
        count, groups_thousands = 0, False
        for row in rows:
            count += 1
            cells = [row.cells[column] for column in columns]
            if "," not in (text := "".join(cells)) and ("." in proofs or "." not in text):
                continue
            for cell in filter(_DIGITS.fullmatch, cells):
                place = f"{cell!r} on line {row.line}"
                if mark := _decimal_mark(cell):
                    proofs.setdefault(mark, place)
                    groups_thousands |= ",."[mark == ","] in cell
                elif _GROUPED.fullmatch(cell):
                    doubts.setdefault(cell[-4], place)
        # Only in a file of semicolons is a lone 1.500 in doubt.
        marks = set(proofs) or ({"."} if self._separator != ";" else set())
        if len(marks) > 1 or (doubts.keys() - marks and not groups_thousands):
            raise CapscError(
                f"{self.path} has {' and '.join((doubts | proofs).values())}: capsc cannot tell "
                "decimals from thousands.",
                "Save it with commas between cells, decimal points and no thousands separators.",
            )
        self._decimal = min(marks, default=".")
        return count

    def _lines(self) -> Iterator[tuple[int, str]]:
        with reading(str(self.path), UnicodeError), open_plain(self.path) as stream:
            text = io.TextIOWrapper(stream, self._encoding, _LEGACY)
            begun = ""
            for at, line in enumerate(iter(partial(text.readline, MAX_LINE), ""), 1):
                if len(line) == MAX_LINE:
                    raise CapscError(f"Line {at} of {self.path} is too long to be a sample.")
                if not line.isascii():
                    line = unicodedata.normalize("NFC", line).translate(_LOOKALIKES)
                if (begun := begun + line).count('"') % 2 and _goes_on(begun):
                    continue
                line, begun = begun, ""
                if line.strip(" \t\n\x1a") and not _COMMENT.match(line):
                    yield at, line
            if begun:
                raise CapscError(f"{self.path} ends inside a quoted cell.", "Close the quote.")


def _goes_on(row: str) -> bool:
    """Whether a row with an odd number of quotes stops inside a cell, as a remark's lines may."""
    is_short = row.count("\n") < _MOST_CELL_LINES
    return is_short and not _COMMENT.match(row) and bool(_OPEN_CELL.search(row))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _rows_of_numbers(lines: list[str], separator: str) -> tuple[int, int]:
    """How many of the lines this separator splits into mostly numbers, and into any at all."""
    mostly = some = 0
    for line in lines:
        cells = [it.strip().strip('"') for it in line.strip().split(separator, 32)[:32]]
        if len(cells := [cell for cell in cells if cell]) > 1:
            numbers = sum(map(is_number, cells))
            mostly, some = mostly + (2 * numbers >= len(cells)), some + (numbers > 0)
    return mostly, some
