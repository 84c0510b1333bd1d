"""Markdown tables, for the terminal and for the places in docs/ that are marked for them."""

import re
from collections.abc import Sequence

import click

from benchmarks.cases import ROOT

Cell = str | int | float | None
Row = Sequence[Cell]


def render(header: Sequence[str], rows: Sequence[Row]) -> str:
    """A table whose first column is a name."""
    cells = [list(header), *([_text(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = (
        " | ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
    return "".join(f"| {line} |\n" for line in lines)


def show(header: Sequence[str], rows: Sequence[Row]) -> None:
    click.echo(render(header, rows))


def publish(page: str, name: str, header: Sequence[str], rows: Sequence[Row]) -> None:
    """Print a table, and put it in the manual."""
    show(header, rows)
    replace(page, name, render(header, rows))


def replace(page: str, name: str, text: str) -> None:
    """Put `text` in docs/PAGE, in place of the paragraph under <!-- make bench: NAME -->."""
    path = ROOT / "docs" / page
    before, _, after = _place(name).split(path.read_text("utf-8"))
    path.write_text(f"{before}<!-- make bench: {name} -->\n{text}{after}", "utf-8")


def text_at(page: str, name: str) -> str:
    return _place(name).split((ROOT / "docs" / page).read_text("utf-8"))[1]


def published(page: str, name: str) -> dict[str, dict[str, str]]:
    """Each cell of a table in such a place, by its row's name and its column's."""
    lines = [[*map(str.strip, line.split("|")[1:-1])] for line in text_at(page, name).splitlines()]
    return {row[0]: dict(zip(lines[0], row, strict=True)) for row in lines[2:]}


def _place(name: str) -> re.Pattern[str]:
    return re.compile(rf"<!-- make bench: {name} -->\n((?:.+\n)*)")


def _text(cell: Cell) -> str:
    if isinstance(cell, int | float):
        return f"{cell:,}" if isinstance(cell, int) else f"{cell:.2f}"
    return cell or ""
