"""Finding the copies in weights that a source has tiled or repeated."""

from typing import NamedTuple

import numpy as np

from capsc.ir.graph import Array


class Repeats(NamedTuple):
    """An array as `distinct[kinds]`."""

    distinct: Array
    """In the order in which they first occur."""
    kinds: Array


def find_repeats(array: Array) -> Repeats | None:
    """Along the first axis. None unless at least half of the items are copies."""
    numbers: dict[bytes, int] = {}
    index = np.array([numbers.setdefault(item.tobytes(), len(numbers)) for item in array])
    if 2 * len(numbers) > len(array):
        return None
    return Repeats(array[np.unique(index, return_index=True)[1]], index)
