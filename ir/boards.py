"""The boards whose time capsc predicts: a core, its clock, its flash and the caches between.

A board file and model.json describe one with the same keys, which `describe_board` checks.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from difflib import get_close_matches
from typing import Any

from capsc.ir.errors import CapscError

BOARD_TARGETS = ("cortex-m0plus", "cortex-m3", "cortex-m4", "cortex-m7", "cortex-m33")
"""The targets whose pipeline is modelled."""
MOST_READS_IN_LINE = 32
"""The model keeps one bit for each in a word."""
_KIB = 1024
_CACHES = ("code_cache", "data_cache", "unified_cache")
_SEE_MANUAL = "docs/boards.md lists the keys, with an example."


@dataclass(frozen=True)
class FlashMemory:
    read_bytes: int
    """What one read brings."""
    wait_states: int
    """Core cycles that such a read takes beyond the first."""
    prefetch: bool = False
    """Whether a miss on code starts the read of the code after it."""


@dataclass(frozen=True)
class Cache:
    """Set-associative, and evicts the line that was used longest ago."""

    bytes: int
    line_bytes: int
    ways: int

    @property
    def sets(self) -> int:
        return self.bytes // (self.line_bytes * self.ways)


@dataclass(frozen=True)
class BoardSpec:
    """Code and weights lie in flash. The arena and the stack lie in RAM that never waits."""

    name: str
    target: str
    mhz: float
    flash: FlashMemory
    code_cache: Cache | None = None
    data_cache: Cache | None = None
    unified_cache: Cache | None = None
    """One cache for both code and data, in place of the other two."""

    def milliseconds(self, cycles: int) -> float:
        """To the nanosecond, which is less than a cycle."""
        return round(cycles / self.mhz / 1000, 6)

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}


BOARDS = {
    board.name: board
    for board in (
        BoardSpec("nucleo-g0b1re", "cortex-m0plus", 64, FlashMemory(8, 2, True), Cache(16, 8, 2)),
        BoardSpec(
            "nucleo-l4r5zi",
            "cortex-m4",
            120,
            FlashMemory(8, 5, True),
            code_cache=Cache(_KIB, 32, 32),
            data_cache=Cache(256, 32, 8),
        ),
        BoardSpec(
            "nucleo-u575zi",
            "cortex-m33",
            160,
            FlashMemory(16, 5, True),
            unified_cache=Cache(8 * _KIB, 16, 2),
        ),
        BoardSpec(
            "nucleo-h7a3zi",
            "cortex-m7",
            280,
            FlashMemory(32, 8, True),
            code_cache=Cache(16 * _KIB, 32, 2),
            data_cache=Cache(16 * _KIB, 32, 4),
        ),
    )
}


def format_ms(ms: float | None) -> str:
    """Three digits, which is more than a prediction is good for. Empty for no time."""
    return f"{ms:,.{max(2 - math.floor(math.log10(ms)), 0)}f}" if ms else ""


def describe_board(keys: Any, origin: str) -> BoardSpec:
    """The board that those keys describe. A refusal starts with `origin`."""
    top = _Table(keys, origin, "", ("name", "target", "mhz", "flash", *_CACHES))
    name, target, mhz = top.get("name"), top.get("target"), top.get("mhz")
    if not isinstance(name, str) or not name.strip() or "\N{REPLACEMENT CHARACTER}" in name:
        raise top.wrong("name", "some text, in a file that is saved as UTF-8")
    if not isinstance(target, str) or target.lower() not in BOARD_TARGETS:
        raise top.wrong("target", f"a core whose pipeline capsc models: {', '.join(BOARD_TARGETS)}")
    if type(mhz) not in (int, float) or not 0.01 <= mhz <= 2000:
        raise top.wrong("mhz", "the core's clock in MHz, as a number from 0.01 to 2000")
    flash = _flash(top.table("flash", ("read_bytes", "wait_states", "prefetch")))
    caches = {
        key: _cache(top.table(key, ("bytes", "line_bytes", "ways")), flash)
        for key in _CACHES
        if key in keys
    }
    if "unified_cache" in caches and len(caches) > 1:
        raise CapscError(
            f"{origin} has a unified_cache and a {next(iter(caches))}.",
            "Give either one cache for both code and data, or one for each.",
        )
    return BoardSpec(name, target.lower(), mhz, flash, **caches)


def _flash(table: "_Table") -> FlashMemory:
    prefetch = table.get("prefetch", False)
    if not isinstance(prefetch, bool):
        raise table.wrong("prefetch", "true or false")
    read_bytes = table.power_of_two("read_bytes", 4, 64)
    return FlashMemory(read_bytes, table.integer("wait_states", 0, 1000), prefetch)


def _cache(table: "_Table", flash: FlashMemory) -> Cache:
    line = table.power_of_two("line_bytes", flash.read_bytes, flash.read_bytes * MOST_READS_IN_LINE)
    size = table.integer("bytes", line, _KIB * _KIB)
    if size % line:
        raise table.wrong("bytes", f"a whole number of lines of {line} bytes")
    lines = size // line
    ways = table.integer("ways", 1, lines, default=lines)
    if lines % ways:
        raise table.wrong("ways", f"a number that divides the cache's {lines} lines")
    return Cache(size, line, ways)


class _Table:
    """One table of a description, whose refusals name the key."""

    def __init__(self, keys: Any, origin: str, prefix: str, known: Collection[str]) -> None:
        if not isinstance(keys, Mapping):
            raise CapscError(f"{origin}: {prefix[:-1] or 'it'} is not a table.", _SEE_MANUAL)
        self._keys, self._origin, self._prefix = keys, origin, prefix
        for key in (str(key) for key in keys if key not in known):
            close = get_close_matches(key.lower(), known, 1)
            raise CapscError(
                f"{origin}: there is no key {prefix + key!r}.",
                f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(known)}.",
            )

    def get(self, key: str, default: Any = None) -> Any:
        if key not in self._keys and default is None:
            raise CapscError(f"{self._origin}: {self._prefix}{key} is missing.", _SEE_MANUAL)
        return self._keys.get(key, default)

    def table(self, key: str, known: Collection[str]) -> "_Table":
        return _Table(self.get(key), self._origin, f"{key}.", known)

    def integer(self, key: str, least: int, most: int, default: int | None = None) -> int:
        value = self.get(key, default)
        if type(value) is not int or not least <= value <= most:
            raise self.wrong(key, f"a whole number from {least} to {most}")
        return value

    def power_of_two(self, key: str, least: int, most: int) -> int:
        value = self.get(key)
        if type(value) is not int or not least <= value <= most or value & (value - 1):
            raise self.wrong(key, f"a number of bytes that is a power of two, {least} to {most}")
        return value

    def wrong(self, key: str, wanted: str) -> CapscError:
        cause = f"{self._origin}: {self._prefix}{key} is {self._keys[key]!r}."
        return CapscError(cause, f"Give {wanted}.")
