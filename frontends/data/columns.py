"""What each column of a CSV file is for: a feature, the label, the time, or nothing."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from capsc.frontends.data.header import Head
from capsc.frontends.data.layout import squeezed
from capsc.frontends.data.named import LABEL_NAME
from capsc.frontends.data.schema import listed, note
from capsc.frontends.data.table import is_number, number
from capsc.frontends.data.windows import Window
from capsc.ir.errors import CapscError
from capsc.ir.graph import Shape

_UNIT = r"([mnuµ]?s|m?secs?|(milli|micro|nano)?(s|seconds?)|min(utes?)?|ticks?|utc|unix)"
_CLOCK = r"(time(stamps?)?|date(time)?|epoch|clock|elapsed|uptime|zeit|temps|tiempo)"
_TIME_NAME = re.compile(rf"(t|ts|{_UNIT}|(\w+ )*{_CLOCK}( \w+)*)( ?{_UNIT})?")
_INDEX_NAME = re.compile(
    r"|n|no|nr|id|idx|index|row|step|seq|count(er)?|file( ?name)?|unnamed 0"
    r"|(sample|frame|packet)s?( (id|no|nr|number|index|count(er)?))?"
)
_REMARK_NAME = re.compile(r"remarks?|comments?|notes?|description|status|info|source|operator")
_DATE = re.compile(r"\d+[-/.:]\d+[-/.:]\d+|\d:\d\d")


@dataclass
class Columns:
    features: list[int]
    label: int | None = None
    targets: list[int] = field(default_factory=list)
    """Several numeric targets, in place of a label."""
    has_time: bool = False


def words(name: str) -> str:
    """A column's name with no case, punctuation or bracketed unit: `AccX [g]` is `acc x`."""
    name = re.sub(r"[\[(][^\d\])][^\])]*[\])]", " ", name)
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def sort_columns(path: Path, head: Head, shape: Shape, known: Sequence[str]) -> Columns:
    """`known` are the names of the features that the build remembers."""
    size, names = math.prod(shape), head.names or [""] * head.width
    found = Columns(list(range(head.width)))
    by_name = _find_all(known, head.names)
    spare = [at for at in found.features if at not in (by_name or ())]
    counters = [at for at in spare if head.names and _counts(head, at)]
    found.has_time = any(_TIME_NAME.fullmatch(words(names[at])) for at in counters)
    texts = [at for at in spare if not any(map(is_number, head.cells(at)))]
    _take_label(found, head, [at for at in spare if at not in counters], texts, size)
    skipped = [at for at in texts if at in found.features and at not in counters]
    found.features = [at for at in found.features if at not in texts]
    if by_name:
        skipped = [at for at in spare if at not in (*counters, *found.targets, found.label)]
        found.features = by_name
    else:
        _drop_counters(found, head, counters, shape)
        _drop_unnamed_time(path, found, head, shape)
    if skipped := [at for at in skipped if names[at] or head.cells(at)]:
        titles = listed([names[at] or f"column {at + 1}" for at in skipped])
        note(f"Skipped in {path}, as no feature of the model: {titles}.")
    return found


def in_known_order(path: Path, names: Sequence[str], known: Sequence[str]) -> list[int]:
    """Where each known feature is among `names`, of which there are as many."""
    if order := _find_all(known, names):
        return order
    keys, wanted = [_key(name) for name in names], [_key(name) for name in known]
    if any(key != other and key in wanted for key, other in zip(keys, wanted, strict=True)):
        missing = [name for name in known if _key(name) not in keys]
        raise CapscError(
            f"{path} has the columns {listed(names)}, and lacks the model's {listed(missing)}.",
            f"Name its columns as they were in the calibration data: {listed(known)}.",
        )
    if keys != wanted:
        note(
            f"The columns of {path}, {listed(names)}, are taken in their order for {listed(known)}."
        )
    return list(range(len(names)))


def _key(name: str) -> str:
    return words(name).replace(" ", "")


def _find_all(known: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """The place of each known name, by its exact spelling or else a loose one."""
    for spell in (str, _key):
        wanted, spelled = list(map(spell, known)), list(map(spell, names))
        places = {name: at for at, name in enumerate(spelled)}
        hits = sum(map(set(wanted).__contains__, spelled))
        if wanted and hits == len(wanted) == len(set(wanted) & places.keys()):
            return [places[name] for name in wanted]
    return None


def _counts(head: Head, column: int) -> bool:
    """Whether it is named as a clock is, or as an index is and stands at either end."""
    name = words(head.names[column])
    is_index = column in (0, 1, head.width - 1) and _INDEX_NAME.fullmatch(name)
    return bool(is_index or _TIME_NAME.fullmatch(name))


def _take_label(found: Columns, head: Head, spare: list[int], texts: list[int], size: int) -> None:
    names = head.names or [""] * head.width
    named = [at for at in spare if LABEL_NAME.search(names[at])]
    axes = {words(name) for name in names}
    # `y`, `y3` and `acc_y` are axes where an `x` and a `z` go with them.
    named = [at for at in named if not _has_sibling(words(names[at]), "z", axes)]
    sure = [at for at in named if not _has_sibling(words(names[at]), "x", axes)]
    others = len(found.features) - sum(at not in named for at in texts)
    counters = sum(_counts(head, at) for at in found.features if head.names and at not in texts)
    # How many of those columns are no features: one named `t` may be a feature or the time.
    excess = range(others - counters - size, others - size + 1)
    for candidates in (named, sure):
        if len(candidates) > 1 and len(candidates) in excess:
            found.targets = candidates
            break
    else:
        likely = _likely_labels(names, named, sure, excess)
        likely = likely or [at for at in texts if at in spare and _holds_names(head, at)]
        found.label = likely[0] if len(likely) == 1 and head.width > 1 else None
    found.features = [at for at in found.features if at not in (*found.targets, found.label)]


def _likely_labels(names: list[str], named: list[int], sure: list[int], excess: range) -> list[int]:
    """Of the columns `named` like a label. A `y` may be an axis, so the number of columns decides.

    The `sure` ones have no `x` beside them. `excess` is how many columns the input can spare.
    """
    if plain := [at for at in named if "y" not in re.split(r"[\W\d]+", words(names[at]))]:
        return plain
    if 1 in excess:
        return named
    return [] if 0 in excess else sure


def _has_sibling(name: str, axis: str, names: set[str]) -> bool:
    sibling = re.sub(r"(?<![a-z])y(?![a-z])", axis, name)
    return sibling != name and sibling in names


def _holds_names(head: Head, column: int) -> bool:
    """Whether a column of text can be the labels."""
    cells, name = head.cells(column), words(head.names[column]) if head.names else ""
    is_filled = len(cells) == len(head.rows)
    return is_filled and not _REMARK_NAME.fullmatch(name) and not any(map(_DATE.search, cells))


def _drop_counters(found: Columns, head: Head, counters: list[int], shape: Shape) -> None:
    """A column called `time` or `t` stays if the model needs it to fill its input."""
    size = math.prod(shape)
    surest_first = sorted(
        (at for at in counters if at in found.features), key=lambda at: (not _rises(head, at), at)
    )
    for at in surest_first:
        is_clock = (
            _rises(head, at) and len(head.rows) > size > 1 and Window.of(shape, size - 1, None)
        )
        if len(found.features) != size or is_clock:
            found.features.remove(at)


def _drop_unnamed_time(path: Path, found: Columns, head: Head, shape: Shape) -> None:
    """In a recording with one column too many, a first that only rises is its time."""
    count = len(found.features)
    if count < 2 or count >= math.prod(shape) or found.has_time or len(head.rows) < 8:
        return
    is_needed = Window.of(shape, count, None) and len(squeezed(shape)) > 1
    if not is_needed and Window.of(shape, count - 1, None) and _rises(head, found.features[0]):
        note(f"Column {found.features.pop(0) + 1} of {path} only rises: it is taken as the time.")
        found.has_time = True


def _rises(head: Head, column: int) -> bool:
    values = [value for value in map(number, head.cells(column)) if value is not None]
    return all(a < b for a, b in itertools.pairwise(values))
