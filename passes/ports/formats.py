"""What the values in an input's C buffer stand for: the port's scale and zero point."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from capsc.ir.data import Samples
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import Array
from capsc.ir.ports import PORT_TYPES, InputType
from capsc.ir.quantization import QuantParams, Range
from capsc.passes.quantize.qparams import choose_qparams, offset_qparams

_BATCH = 32
_FEWEST_LEVELS = 64
"""With no data to look at, a range that spans this many integers is taken to be of integers."""
_SLACK = 0.1
"""The share of its width by which such a range may stick out of the type, as a padded one does."""
_PIXELS, _UNIT = (0.0, 255.0), (-1.0, 1.0)


@dataclass(frozen=True)
class StoredValues:
    """What is known of the data for one input, before any preprocessing."""

    range: Range
    are_integers: bool
    samples: int = 0
    """How many that was seen in. 0 if it is inferred."""


def survey(samples: Samples) -> dict[str, StoredValues]:
    found: dict[str, StoredValues] = {}
    for batch in samples.batches(_BATCH):
        for name, x in batch.inputs.items():
            so_far = found.get(name, StoredValues((np.inf, -np.inf), True))
            limits = min(so_far.range[0], float(x.min())), max(so_far.range[1], float(x.max()))
            are_integers = so_far.are_integers and bool((x == np.rint(x)).all())
            found[name] = StoredValues(limits, are_integers, len(samples))
    return found


def assume(kind: InputType, is_preprocessed: bool) -> StoredValues:
    """With neither data nor a range to go by."""
    if kind == "uint8" or (is_preprocessed and kind == "float32"):
        return StoredValues(_PIXELS, True)
    if is_preprocessed:
        return StoredValues(PORT_TYPES[kind].range, True)
    return StoredValues(_UNIT, False)


def infer(kind: InputType, ends: Array, is_preprocessed: bool) -> StoredValues:
    """`ends` is [2, channels]: the stored values that map to the ends of the input's range."""
    lows, highs = np.sort(ends, axis=0)
    least, greatest = PORT_TYPES[kind].range
    low, high = float(lows.max()), float(highs.min())  # the range is that of the widest channel
    slack = _SLACK * (high - low)
    fits = least - slack <= low < high <= greatest + slack
    if fits and (is_preprocessed or high - low >= _FEWEST_LEVELS):
        return StoredValues((max(low, least), min(high, greatest)), True)
    return StoredValues((float(lows.min()), float(highs.max())), False)


def port_qparams(name: str, kind: InputType, data: StoredValues) -> QuantParams:
    """Integers that fit the type are taken as they are. Other values are scaled to fill it."""
    plain = PORT_TYPES[kind]
    if plain.kind == "float" or (data.are_integers and _holds(plain, data.range)):
        return plain
    if data.are_integers:
        suited = next((each for each in PORT_TYPES if _holds(PORT_TYPES[each], data.range)), None)
        warnings.warn(
            f"The data for the input '{name}' are integers from {data.range[0]:.0f} to "
            f"{data.range[1]:.0f}, which {kind} cannot hold. So the buffer takes them scaled, as "
            f"its SCALE and ZERO_POINT say. --input-type {suited} takes them as they are.",
            CapscWarning,
            stacklevel=1,
        )
    offset = offset_qparams(data.range, plain.bits) if data.samples >= _BATCH else None
    return as_type(kind, offset or choose_qparams(data.range, plain.bits, "affine"))


def as_type(kind: InputType, signed: QuantParams) -> QuantParams:
    """The same range and steps, in a type of the same width."""
    if PORT_TYPES[kind].kind == "uint":
        return replace(signed, zero_point=signed.zero_point - signed.limits[0], kind="uint")
    return signed


def _holds(params: QuantParams, limits: Range) -> bool:
    return params.range[0] <= limits[0] and limits[1] <= params.range[1]
