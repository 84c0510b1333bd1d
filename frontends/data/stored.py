"""Arrays as they lie in memory or in a file, which every reader hands on in one form."""

import gzip
import io
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from capsc.frontends.data.schema import Schema
from capsc.ir.errors import CapscError
from capsc.ir.graph import Array, Shape

MAX_LOADED_BYTES = 2**31
"""The most that is read at once, from the few formats that cannot be read in pieces."""

Opener = Callable[[], AbstractContextManager[IO[bytes] | io.BufferedIOBase]]


@dataclass(frozen=True)
class Stored:
    """An array of numbers that need not be in memory."""

    origin: str
    """What a message calls it."""
    shape: Shape
    pieces: Callable[[int], Iterator[Array]]
    """Its values in C order, so many at a time; the last piece may be short."""

    def load(self) -> Array:
        size = math.prod(self.shape)
        if size * 8 > MAX_LOADED_BYTES:
            raise CapscError(
                f"{self.origin} must be read whole, and {size:,} values are too many for that.",
                "Save fewer samples, or save them with numpy.save in C order.",
            )
        return np.concatenate(list(self.pieces(size))).reshape(self.shape) if size else np.empty(0)


@dataclass(frozen=True)
class Dataset:
    inputs: Mapping[str, Stored]
    """By the name of the model input that each feeds."""
    labels: Stored | None = None
    schema: Schema = field(default_factory=Schema)
    """The one that it was read with, and what the data added to that."""
    names: Sequence[str] | None = None
    """The class of each sample, until `labels` has its number."""


class TooShortError(CapscError):
    """A recording that does not fill one window."""


def in_memory(origin: str, data: Any) -> Stored:
    try:
        array = np.asarray(data)
    except (ValueError, TypeError, RuntimeError) as error:
        raise CapscError(f"{origin} is not an array: {error}") from None

    def pieces(count: int) -> Iterator[Array]:
        require_numbers(origin, array.dtype)
        rows = np.atleast_1d(array)
        step, rest = divmod(count, math.prod(rows.shape[1:]))
        if rest:
            rows, step = rows.reshape(-1), count
        for start in range(0, len(rows), step):
            yield rows[start : start + step].reshape(-1)

    return Stored(origin, array.shape, pieces)


def in_stream(
    origin: str, opener: Opener, start: int, shape: Shape, dtype: np.dtype[Any]
) -> Stored:
    """Raw values that begin `start` bytes into a stream, which may be a compressed one."""

    def pieces(count: int) -> Iterator[Array]:
        require_numbers(origin, dtype)
        total = math.prod(shape)
        with reading(origin), opener() as stream:
            stream.read(start)
            for done in range(0, total, count):
                wanted = min(count, total - done) * dtype.itemsize
                data = stream.read(wanted)
                if len(data) < wanted:
                    raise cut_short(origin, shape)
                yield np.frombuffer(data, dtype)
            stream.read(1)  # a compressed stream checks its CRC at its end

    return Stored(origin, shape, pieces)


def rejoined(parts: Callable[[], Iterator[Array]]) -> Callable[[int], Iterator[Array]]:
    """`Stored.pieces` for values that come in parts of some other size."""

    def pieces(count: int) -> Iterator[Array]:
        held: list[Array] = []
        size = 0
        for part in parts():
            held.append(part.reshape(-1))
            size += part.size
            if size >= count:
                values = np.concatenate(held)
                whole = size - size % count
                yield from values[:whole].reshape(-1, count)
                held, size = [values[whole:]], size - whole
        if size:
            yield np.concatenate(held)

    return pieces


def open_plain(path: Path) -> gzip.GzipFile | io.BufferedReader:
    """A file's content, unpacked if it is gzipped."""
    with path.open("rb") as file:
        gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.GzipFile(path) if gzipped else path.open("rb")


def require_numbers(origin: str, dtype: np.dtype[Any]) -> None:
    if dtype.hasobject:
        raise pickled(origin)
    if not np.can_cast(dtype, np.longdouble):
        raise CapscError(
            f"{origin} holds values of type {dtype}, not real numbers.",
            "Save it as integers or floats.",
        )


def pickled(origin: str) -> CapscError:
    return CapscError(
        f"{origin} holds pickled Python objects, which capsc never loads: that can run code.",
        "Save plain numbers, as in numpy.save(file, numpy.stack(samples).astype('float32')).",
    )


def cut_short(origin: str, shape: Shape) -> CapscError:
    return CapscError(
        f"{origin} is cut short: it ends before the {list(shape)} values that its header promises.",
        "Copy or save the file again.",
    )


@contextmanager
def reading(origin: str, *faults: type[Exception]) -> Iterator[None]:
    """Report as the file's fault whatever a damaged file makes a decoder raise."""
    faults += (OSError, EOFError, zlib.error, zipfile.BadZipFile)
    try:
        yield
    except faults as error:
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise CapscError(
            f"{origin} cannot be read: {reason}", "Check the file, or save it again."
        ) from None
