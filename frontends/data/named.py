"""Which of several named arrays are a model's inputs, and which are the labels."""

import re
from collections.abc import Mapping
from pathlib import Path

from capsc.frontends.data.layout import match, squeezed
from capsc.frontends.data.stored import Dataset, Stored
from capsc.ir.errors import CapscError
from capsc.ir.graph import Shape

LABEL_NAME = re.compile(r"(?<![a-z])(y|labels?|targets?|class(es)?)(?![a-z])", re.IGNORECASE)


def assign(origin: str, arrays: Mapping[str, Stored], inputs: Mapping[str, Shape]) -> Dataset:
    """An input takes the array of its own name, else `x`, else the only one that fits it."""
    keys = {name: name for name in inputs if name in arrays}
    for name, shape in inputs.items():
        if name not in keys:
            free = {key: array for key, array in arrays.items() if key not in keys.values()}
            keys[name] = _key_for(origin, name, shape, free, alone=len(inputs) == 1)
    rest = {key: array for key, array in arrays.items() if key not in keys.values()}
    return Dataset({name: arrays[keys[name]] for name in inputs}, _labels(rest))


def only_input(path: Path, inputs: Mapping[str, Shape]) -> tuple[str, Shape]:
    if len(inputs) != 1:
        raise CapscError(
            f"{path} can feed one input, but the model takes {list(inputs)}.",
            "Give a .npz file with an array named after each input.",
        )
    return next(iter(inputs.items()))


def _key_for(origin: str, name: str, shape: Shape, free: Mapping[str, Stored], alone: bool) -> str:
    if alone:
        for key in free:
            if key.lower() == "x" or len(free) == 1:
                return key
    fitting = [key for key, array in free.items() if match(array.shape, shape)]
    fitting = [key for key in fitting if not LABEL_NAME.search(key)] or fitting
    if len(fitting) == 1:
        return fitting[0]
    held = ", ".join(f"{key!r} {list(array.shape)}" for key, array in list(free.items())[:8])
    raise CapscError(
        f"{origin} has {'more than one array that fits' if fitting else 'no array that fits'} "
        f"the input {name!r} {list(shape)}. It holds {held or 'nothing else'}.",
        f"Name the array {'x, and its labels y' if alone else 'after its input'}.",
    )


def _labels(rest: Mapping[str, Stored]) -> Stored | None:
    """`y`, else the only array that is named like labels, else numpy.savez's second argument."""
    named = [key for key in rest if LABEL_NAME.search(key) and "name" not in key.lower()]
    for keys in (
        [key for key in named if key.lower() in ("y", "label", "labels")],
        [key for key in named if key.lower() != "classes"],
        [key for key in rest if key == "arr_1" and len(squeezed(rest[key].shape)) <= 2],
    ):
        if len(keys) == 1:
            return rest[keys[0]]
    return None
