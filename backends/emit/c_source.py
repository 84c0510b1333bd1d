"""Pieces of C text."""

import re
import textwrap
from collections.abc import Mapping

import numpy as np

from capsc.ir.graph import Array

Field = int | str | None | Mapping[str, "Field"]
"""A number, a C expression, a field to leave zero, or a struct."""

_LONGEST_NAME, _LONGEST_LINE = 64, 98


def comment_text(name: str) -> str:
    """A name from the model, with nothing left that could end a comment or join two lines."""
    plain = re.sub(r"[^A-Za-z0-9_./:+ -]", "_", name)
    return plain if len(plain) <= _LONGEST_NAME else "..." + plain[3 - _LONGEST_NAME :]


def string_literal(text: str) -> str:
    """In UTF-8, with an octal escape for each byte that is not plain."""
    escaped = re.sub(
        rb"[^\w .,:+-]", lambda m: b"\\%03o" % ord(m[0]), text.encode(errors="replace")
    )
    return f'"{escaped.decode()}"'


def float_literal(value: float) -> str:
    return np.format_float_scientific(np.float32(value), unique=True, trim="0") + "f"


def c_type(array: Array) -> str:
    return f"{array.dtype.name}_t"


def array_body(array: Array) -> str:
    flat = array.ravel()
    if array.dtype == np.uint32:
        items, width = [f"0x{word:08x}" for word in flat.tolist()], 8
    else:
        items, width = list(map(str, flat.tolist())), 16 // min(array.itemsize, 2)
    lines = (", ".join(items[at : at + width]) for at in range(0, len(items), width))
    return "{\n    " + ",\n    ".join(lines) + ",\n}"


def struct_body(fields: Mapping[str, Field]) -> str:
    """A designated initializer, with as many fields to a line as fit."""
    lines = ["   "]
    for name, value in fields.items():
        for item in _items({name: value}):
            if len(item) > _LONGEST_LINE - 4 and isinstance(value, Mapping):
                nested = textwrap.indent(f".{name} = {struct_body(value)},", "    ")
                lines += [nested, "   "]
            elif len(lines[-1]) + len(item) > _LONGEST_LINE:
                lines.append(f"    {item},")
            else:
                lines[-1] += f" {item},"
    return "{\n" + "\n".join(filter(str.strip, lines)) + "\n}"


def _items(fields: Mapping[str, Field]) -> list[str]:
    return [
        f".{name} = "
        + (f"{{{', '.join(_items(value))}}}" if isinstance(value, Mapping) else f"{value}")
        for name, value in fields.items()
        if value is not None
    ]


def words(*parts: Array) -> Array:
    """The little-endian bytes of `parts`, each padded to whole words, as one array of words."""
    data = [part.astype(part.dtype.newbyteorder("<")).tobytes() for part in parts]
    return np.frombuffer(b"".join(each + bytes(-len(each) % 4) for each in data), "<u4").astype(
        np.uint32
    )


def nibbles(weights: Array, axis: int) -> Array:
    """Signed 4-bit weights, two neighbours along `axis` to a byte, the first in its low half."""
    rows = np.moveaxis(weights, axis, -1)
    rows = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, rows.shape[-1] % 2)])
    return np.moveaxis(rows[..., 1::2] * 16 + (rows[..., 0::2] & 15), -1, axis)
