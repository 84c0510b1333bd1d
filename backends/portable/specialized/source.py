"""Writing C functions as lists of lines."""

import textwrap
from collections.abc import Iterable, Mapping

from capsc.backends.emit.c_source import Field, struct_body
from capsc.backends.emit.context import EmitContext

_COMMENT_WIDTH = 94


def block(opening: str, lines: Iterable[str], closing: str = "}") -> list[str]:
    return [f"{opening} {{".lstrip(), *(f"    {line}" for line in lines), closing]


def unrolled_columns(count: int, most: int) -> tuple[int, int, int]:
    """Splits `count` columns: the rounds of a loop, an even number in each, and the fewest left."""
    if count < 2 * most:
        return 0, most, count
    columns = min(range(most, most // 2, -2), key=lambda columns: count % columns)
    return count // columns, columns, count % columns


def constant_descriptor(kind: str, fields: Mapping[str, Field]) -> list[str]:
    """Declares `fixed`, whose fields the C compiler folds into the inline functions that get it."""
    return f"static const capsc_{kind} fixed = {struct_body(fields)};".splitlines()


def define(ctx: EmitContext, role: str, purpose: str, parameters: str, body: Iterable[str]) -> str:
    """Add the function to the build, and return its symbol."""
    ctx.use("scalar")
    comment = "/* " + "\n * ".join(textwrap.wrap(purpose, _COMMENT_WIDTH)) + " */"
    return ctx.function(role, comment, parameters, "\n".join(f"    {line}" for line in body))
