"""The static shape of a model input whose file leaves some of its sizes free."""

import re
import shlex
from collections.abc import Iterable, Sequence

from capsc.frontends import limits
from capsc.frontends.options import ImportOptions
from capsc.ir.errors import CapscError
from capsc.ir.graph import Shape

Declared = Sequence[int | str]
"""For each axis, its size or else its name, which is empty if it has none."""

_BATCH_NAME = re.compile(r"(?i)(\w*_)?batch(_?size|_dim)?")
_TIME_NAME = re.compile(r"(?i)t|\w*(frame|len|seq|step|time)\w*")
"""A first axis with such a name is a batch only if the data does not give it a size."""


def require_inputs(options: ImportOptions, names: Iterable[str]) -> None:
    """Refuse a `--shape` or `--constant` for anything but the inputs with these `names`."""
    names = list(names)
    for flag, given in (("--shape", options.shapes), ("--constant", options.constants)):
        for name in given:
            if name not in names:
                raise CapscError(
                    f"{flag} names '{name}', which is not an input of the model.",
                    f"Its inputs are {names}.",
                )


def batch_axis(declared: Declared) -> int | None:
    """The free axis that is named as a batch, else the first axis if that is free."""
    free = [axis for axis, size in enumerate(declared) if isinstance(size, str)]
    named = [axis for axis in free if _BATCH_NAME.fullmatch(str(declared[axis]))]
    return named[0] if named else 0 if 0 in free else None


def static_shape(name: str, declared: Declared, options: ImportOptions, batch: int = 1) -> Shape:
    """Free sizes come from `--shape`, else `--size`, else the data. A free batch is `batch`."""
    if name in options.shapes:
        shape = _given_shape(name, declared, tuple(map(int, options.shapes[name])))
    else:
        shape = _completed(name, declared, options, batch)
    limits.check_tensor(name, shape)
    limits.check_port(name, shape[1:] or shape)  # the first axis may be a fixed batch
    return shape


def _completed(name: str, declared: Declared, options: ImportOptions, batch: int) -> Shape:
    sizes, axis = [_size(size, options) for size in declared], batch_axis(declared)
    fit = options.fit_data or (lambda name, sizes: None)
    if axis is not None and sizes[axis] is None:
        if _TIME_NAME.fullmatch(str(declared[axis])) and (found := fit(name, sizes)):
            return found
        sizes[axis] = 1
    else:
        axis = None
    found = fit(name, sizes) if None in sizes else tuple(filter(None, sizes))
    if found is None:
        raise _no_size(name, declared, sizes)
    return tuple(batch if at == axis else size for at, size in enumerate(found))


def _size(size: int | str, options: ImportOptions) -> int | None:
    size = options.sizes.get(size, 0) if isinstance(size, str) else size
    return size if size > 0 else None


def _given_shape(name: str, declared: Declared, shape: Shape) -> Shape:
    if len(shape) != len(declared) or any(
        isinstance(own, int) and own != size for own, size in zip(declared, shape, strict=True)
    ):
        own = ", ".join(str(size or "?") for size in declared)
        raise CapscError(
            f"--shape gives input '{name}' the shape {list(shape)}, but the model has [{own}].",
            "Give every axis, the batch too, and change only those that the model leaves free.",
        )
    return shape


def _no_size(name: str, declared: Declared, sizes: Sequence[int | None]) -> CapscError:
    axis = sizes.index(None)
    by_name = f"--size {shlex.quote(f'{declared[axis]}=N')} or " if declared[axis] else ""
    pattern = ",".join(str(size or "N") for size in sizes)
    return CapscError(
        f"Axis {axis} of input '{name}' has no fixed size ({declared[axis] or '?'}).",
        f"Give it with {by_name}--shape '{name}={pattern}', or pass --calib with such arrays.",
    )
