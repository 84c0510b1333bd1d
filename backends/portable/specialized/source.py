"""What the specialised functions share, beyond `capsc.backends.common.scalar.source`."""

from collections.abc import Mapping

from capsc.backends.emit.c_source import Field, struct_body


def unrolled_columns(count: int, most: int) -> tuple[int, int, int]:
    """Splits `count` columns: the rounds of a loop, an even number in each, and the fewest left."""
    if count < 2 * most:
        return 0, most, count
    columns = min(range(most, most // 2, -2), key=lambda columns: count % columns)
    return count // columns, columns, count % columns


def constant_descriptor(kind: str, fields: Mapping[str, Field]) -> list[str]:
    """Declares `fixed`, whose fields the C compiler folds into the inline functions that get it."""
    return f"static const capsc_{kind} fixed = {struct_body(fields)};".splitlines()
