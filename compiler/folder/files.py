"""Reading and writing a build folder.

model.json lists the files that capsc wrote. Only those are ever replaced or deleted, and a save
that fails or is interrupted leaves the folder as it was.
"""

import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from capsc.compiler.folder.lock import locked
from capsc.compiler.folder.manifest import FORMAT_VERSION, encode
from capsc.ir.errors import CapscError

MANIFEST = "model.json"
COMPILE_AGAIN = "Compile the model again."

Files = Mapping[str, bytes]
"""Contents by relative path."""


def with_listing(files: Files) -> dict[str, bytes]:
    """`files`, with all their names in the manifest."""
    manifest = json.loads(files[MANIFEST]) | {"files": sorted(files)}
    return {**files, MANIFEST: encode(manifest)}


def read_folder(folder: Path) -> dict[str, bytes]:
    with locked(folder):
        return _read(folder)


def _read(folder: Path) -> dict[str, bytes]:
    manifest = _manifest_in(folder)
    if manifest is None:
        problem = "is damaged or not capsc's" if (folder / MANIFEST).exists() else "is missing"
        raise CapscError(
            f"{folder} is not a build folder: {folder / MANIFEST} {problem}.",
            "Give the folder that `capsc MODEL -t TARGET -o DIR` wrote.",
        )
    if manifest["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise CapscError(
            f"{folder} has format version {manifest['format_version']}, "
            f"and this capsc reads up to version {FORMAT_VERSION}.",
            COMPILE_AGAIN,
        )
    try:
        return {name: (folder / name).read_bytes() for name in {MANIFEST, *manifest["files"]}}
    except OSError as error:
        cause = f"{error.filename} cannot be read: {error.strerror}."
        raise CapscError(cause, COMPILE_AGAIN) from None


def write_folder(folder: Path, files: Files) -> None:
    """Another save into the folder, or a load from it, waits until this one is done."""
    with _writing(folder), ExitStack() as made:
        _make_folders(folder, made)
        with locked(folder):
            _write(folder, files)
        made.pop_all()


def _write(folder: Path, files: Files) -> None:
    previous = _manifest_in(folder)
    ours = {MANIFEST, *previous["files"]} if previous else set()
    changed = {name: data for name, data in files.items() if not _holds(folder / name, data)}
    for name in changed:
        if _exists(folder / name) and not (name in ours and _is_plain(folder, name)):
            raise CapscError(
                f"{folder / name} is in the way, and capsc did not write it.",
                "Move it, or choose another folder with -o.",
            )
    _replace(folder, changed, [name for name in ours - set(files) if _is_plain(folder, name)])


def write_file(path: Path, content: bytes) -> None:
    with _writing(path):
        if _exists(path) and not path.is_file():
            raise CapscError(f"{path} is not a file.", "Give the name of a file with -o.")
        _replace(path.parent, {path.name: content}, [])


def _replace(folder: Path, files: Files, stale: Iterable[str]) -> None:
    """Write everything aside, then swap it in by renames alone, each of which can be undone."""
    with ExitStack() as made:
        _make_folders(folder, made)
        with (
            tempfile.TemporaryDirectory(prefix=".capsc-", dir=folder) as aside,
            ExitStack() as undo,
        ):
            for number, content in enumerate(files.values()):
                Path(aside, f"new{number}").write_bytes(content)
            for number, name in enumerate([*files, *stale]):
                path, old = folder / name, Path(aside, f"old{number}")
                if _exists(path):
                    _move(path, old, undo)
                if name in files:
                    _make_folders(path.parent, made)
                    _move(Path(aside, f"new{number}"), path, undo)
            undo.pop_all()
        made.pop_all()
    for name in stale:
        for parent in PurePosixPath(name).parents[:-1]:
            _remove_if_empty(folder / parent)


def _move(source: Path, destination: Path, undo: ExitStack) -> None:
    """The undoing is noted first, since an interruption can come just after the rename."""
    undo.callback(lambda: _exists(source) or destination.rename(source))
    source.rename(destination)


def _make_folders(folder: Path, undo: ExitStack) -> None:
    for path in reversed([folder, *folder.parents]):
        if not path.is_dir():
            undo.callback(_remove_if_empty, path)
            path.mkdir(exist_ok=True)  # another save may just have made it


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        blocked = isinstance(error, FileExistsError)
        cause = f"{error.filename} is not a folder" if blocked else error.strerror
        raise CapscError(
            f"{path} cannot be written: {cause}.",
            "Nothing was changed. Check the path, its permissions and the free space.",
        ) from None


def _manifest_in(folder: Path) -> dict[str, Any] | None:
    """The folder's model.json, if capsc wrote it."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if "format_version" in manifest and all(map(_stays_inside, manifest["files"])):
            return dict(manifest) if isinstance(manifest["files"], list) else None
    except (OSError, ValueError, TypeError, KeyError, RecursionError):
        pass
    return None


def _stays_inside(name: str) -> bool:
    path = PureWindowsPath(name)  # the stricter reading: it knows both slashes, and drives
    return bool(path.parts) and not path.anchor and ".." not in path.parts and "\0" not in name


def _is_plain(folder: Path, name: str) -> bool:
    """Whether this is a file with no link on the way to it. capsc writes no links."""
    return (folder / name).is_file() and (folder / name).resolve() == folder.resolve() / name


def _exists(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
