"""A folder of data files, which may have a subfolder for each class."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from capsc.frontends.data.schema import note
from capsc.ir.errors import CapscError

_SPLITS = {"train", "training", "test", "testing", "val", "valid", "validation"}


def suffix_of(path: Path) -> str:
    """In lower case, and that of the content if it is gzipped."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def files_under(folder: Path, suffixes: Collection[str]) -> Iterator[Path]:
    """By name, and those of the folder itself first. Hidden files are skipped."""
    entries = _visible(folder)
    yield from (entry for entry in entries if _is_data(entry, suffixes))
    for entry in entries:
        if entry.is_dir() and not entry.is_symlink():
            yield from files_under(entry, suffixes)


def listing(folder: Path, suffixes: Collection[str]) -> tuple[list[Path], list[str] | None]:
    """The files, and the class of each. Classes take turns, so the first N are a fair sample."""
    entries = _visible(folder)
    loose = [entry for entry in entries if _is_data(entry, suffixes)]
    subfolders = {e.name: list(files_under(e, suffixes)) for e in entries if e.is_dir()}
    classes = {name: files for name, files in subfolders.items() if files}
    if len(classes) > 1 and not _SPLITS.isdisjoint(map(str.lower, classes)):
        raise CapscError(
            f"The folders in {folder} look like splits, not classes: {', '.join(classes)}.",
            "Give the folder of one split.",
        )
    if not classes or (len(classes) == 1 and not min(classes).isdecimal()):
        return loose + [file for files in classes.values() for file in files], None
    if strays := [file.name for file in loose] + sorted(subfolders.keys() - classes.keys()):
        note(f"Left out of {folder}, as no class with data: {', '.join(strays[:5])}.")
    members = [[(file, name) for file in files] for name, files in classes.items()]
    pairs = [pair for turn in itertools.zip_longest(*members) for pair in turn if pair]
    return [file for file, _ in pairs], [name for _, name in pairs]


def commonest_kind(folder: Path, *kinds: Collection[str]) -> Collection[str] | None:
    """Of several sets of suffixes, the first that a fair share of the files have.

    So a file of labels beside each image is passed over, and so is one plot among recordings.
    """
    tops = [folder, *(entry for entry in _visible(folder) if entry.is_symlink() and entry.is_dir())]
    found = Counter(
        suffix_of(f) for top in tops for f in files_under(top, set[str]().union(*kinds))
    )
    counts = [sum(found[suffix] for suffix in kind) for kind in kinds]
    return next((kind for kind, n in zip(kinds, counts, strict=True) if 2 * n > max(counts)), None)


def _visible(folder: Path) -> list[Path]:
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith((".", "__")))
    return sorted(entries, key=lambda entry: entry.name)


def _is_data(path: Path, suffixes: Collection[str]) -> bool:
    return suffix_of(path) in suffixes and path.is_file()
