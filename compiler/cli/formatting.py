"""The tables, lines and figures from which the commands' reports are made."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.table import Table

from capsc.compiler.cli.terminal import out, plain

_NAME_WIDTH = 28


def new_table(*titles: str) -> Table:
    return Table(
        *titles, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )


def layer_table(layers: Sequence[tuple[str, str]], figures: Mapping[str, Sequence[str]]) -> None:
    """A row for each (name, op). A column with nothing in it is left out."""
    filled = {title: cells for title, cells in figures.items() if any(cells)}
    table = new_table()
    table.add_column("Layer", overflow="fold")
    table.add_column("Op", no_wrap=True)
    for title in filled:
        table.add_column(title, justify="right", no_wrap=True)
    for (name, op), *cells in zip(layers, *filled.values(), strict=True):
        table.add_row(plain(short(name), "cyan"), *map(plain, [op, *cells]))
    out.print(table, "")


def short(name: str) -> str:
    return name if len(name) <= _NAME_WIDTH else "..." + name[3 - _NAME_WIDTH :]


def facts(texts: Mapping[str, str]) -> None:
    width = max(map(len, texts)) + 2
    for label, text in texts.items():
        if text:
            out.print(plain(label.ljust(width), "bold"), plain(text), sep="", soft_wrap=True)


def line(text: str, style: str = "") -> None:
    if text.startswith("\n"):
        out.print()
    out.print(plain(text.removeprefix("\n"), style), soft_wrap=True)


def noise(figures: Mapping[str, Mapping[str, Any]]) -> str:
    """Each output's error. `figures` holds `snr_db` and its like, each by the output's name."""
    texts = []
    for name, db in figures["snr_db"].items():
        if db is None:
            continue
        text = f"{10 ** (-db / 20):.1%} error (SNR {db:.1f} dB)"
        text += f" in '{name}'" * (len(figures["snr_db"]) > 1)
        if figures.get("varies", {}).get(name) is False:
            text += ", against its size, as it does not vary in these samples"
        if (worst := figures.get("worst_db", {}).get(name)) is not None:
            text += f", and {worst:.1f} dB in the worst channel ({figures['worst_channel'][name]})"
        texts.append(text)
    return "; ".join(texts)


def number(value: int | None) -> str:
    return f"{value:,}" if value else ""


def decibels(value: float | None) -> str:
    return "" if value is None else f"{value:.1f} dB"
