"""The free sizes of a model input, as the shape of stored samples implies them."""

import itertools
import math
from collections.abc import Sequence

from capsc.frontends.data.layout import match
from capsc.ir.graph import Shape


def completed(stored: Shape, sizes: Sequence[int | None]) -> Shape | None:
    """`sizes` with each None replaced, so that an array of shape `stored` is a list of samples."""
    free = [axis for axis, size in enumerate(sizes) if size is None]
    sample = stored[1:]
    guesses = list(itertools.combinations(sample, len(free)))
    if len(free) == 1:  # flat samples
        guesses.append((math.prod(sample) // math.prod(filter(None, sizes)),))
    for guess in guesses:
        found = dict(zip(free, guess, strict=True))
        shape = tuple(size or found[axis] for axis, size in enumerate(sizes))
        # With no axis to spare for a size of 1, the array may as well be one long sample.
        is_stated = math.prod(guess) > 1 or len(stored) >= len(sizes)
        if all(shape) and is_stated and (fit := match(stored, shape)) and fit.count == stored[0]:
            return shape
    return None
