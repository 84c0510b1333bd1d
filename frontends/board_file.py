"""What `--board` names: a board that capsc knows, or a TOML file that describes another."""

import os
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from capsc.frontends.text import decode_text
from capsc.ir.boards import BOARDS, BoardSpec, describe_board
from capsc.ir.errors import CapscError, UsageError

BoardLike = str | os.PathLike[str] | Mapping[str, Any] | BoardSpec
"""A board's name, the path of a board file, or the keys of such a file."""
_LARGEST_FILE = 1 << 16
_EXAMPLE = "docs/boards.md has an example of a board file."


def find_board(board: BoardLike) -> BoardSpec:
    if isinstance(board, BoardSpec):
        return board
    if isinstance(board, Mapping):
        return describe_board({"name": "my board", **board}, "The board")
    if not isinstance(board, str | os.PathLike):
        raise UsageError(f"The board is {board!r}.", "Give a name, a path or a dictionary.")
    name, path = os.fspath(board), Path(board)
    if name.lower() in BOARDS:
        return BOARDS[name.lower()]
    if path.suffix or len(path.parts) > 1 or os.path.isfile(path):  # noqa: PTH113 (never raises)
        return describe_board({"name": path.stem} | _read(path), str(path))
    close = get_close_matches(name.lower(), BOARDS, 1, cutoff=0.85)
    listed = f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(BOARDS)}."
    raise UsageError(
        f"There is no board {name!r}.",
        f"{listed} For another board, give the path of a board file: see docs/boards.md.",
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream:
            data = stream.read(_LARGEST_FILE + 1)
    except OSError as error:
        cause = f"The board file {path} cannot be read: {error.strerror}."
        raise CapscError(cause, "Check the path.") from None
    if len(data) > _LARGEST_FILE:
        raise CapscError(f"{path} is too large to be a board file.", _EXAMPLE)
    try:
        return tomllib.loads(decode_text(data))
    except (ValueError, RecursionError) as error:
        raise CapscError(f"The board file {path} is not TOML: {error}.", _EXAMPLE) from None
