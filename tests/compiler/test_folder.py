import errno
import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from capsc import CapscError
from capsc.compiler.folder.files import read_folder, with_listing, write_file, write_folder
from capsc.compiler.folder.manifest import FORMAT_VERSION


def build(**files):
    contents = {name.replace("_", "/"): text.encode() for name, text in files.items()}
    manifest = json.dumps({"format_version": FORMAT_VERSION}).encode()
    return with_listing(contents | {"model.json": manifest})


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


OLD = build(same="1", changed="2", stale_file="3")
NEW = build(same="1", changed="4", fresh_file="5")


def test_a_build_replaces_the_last_one_and_nothing_else(tmp_path):
    write_folder(tmp_path, OLD)
    (tmp_path / "main.c").write_text("mine")
    untouched = (tmp_path / "same").stat()
    write_folder(tmp_path, NEW)
    assert read_folder(tmp_path) == NEW
    assert (tmp_path / "same").stat().st_ino == untouched.st_ino
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"same", "changed", "fresh", "model.json", "main.c"}


@pytest.mark.parametrize("name", ["changed", "model.json", "fresh"])
def test_a_file_that_capsc_did_not_write_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text('{"mine": true}')
    before = snapshot(tmp_path)
    with pytest.raises(CapscError, match=name):
        write_folder(tmp_path, NEW)
    assert snapshot(tmp_path) == before


def test_nothing_is_deleted_through_a_link(tmp_path):
    write_folder(tmp_path / "out", OLD)
    (tmp_path / "out/stale").rename(tmp_path / "kept")
    (tmp_path / "out/stale").symlink_to(tmp_path / "kept")
    write_folder(tmp_path / "out", NEW)
    assert (tmp_path / "kept/file").exists()


@pytest.mark.parametrize("earlier", [OLD, None], ids=["over a build", "in a new folder"])
@pytest.mark.parametrize(
    ("method", "fault", "seen"),
    [
        ("write_bytes", OSError(errno.ENOSPC, "No space left on device"), CapscError),
        ("mkdir", OSError(errno.ENOSPC, "No space left on device"), CapscError),
        ("rename", KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_save_that_fails_at_any_step_changes_nothing(tmp_path, earlier, method, fault, seen):
    folder, real = tmp_path / "deep/out", getattr(Path, method)
    if earlier:
        write_folder(folder, earlier)
    before = snapshot(tmp_path)
    for failing in itertools.count():
        calls = itertools.count()

        def faulty(*arguments, calls=calls, failing=failing, **options):
            real(*arguments, **options)
            if next(calls) == failing:
                raise fault

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Path, method, faulty)
            try:
                write_folder(folder, NEW)
                break
            except seen:
                assert snapshot(tmp_path) == before
    assert failing > 0
    assert read_folder(folder) == NEW


def test_a_file_never_takes_the_place_of_a_folder(tmp_path):
    with pytest.raises(CapscError, match="not a file"):
        write_file(tmp_path, b"")


def test_saves_into_one_folder_never_mix_their_files(tmp_path, monkeypatch):
    rename = Path.rename
    monkeypatch.setattr(Path, "rename", lambda *paths: (time.sleep(0.002), rename(*paths)))
    builds = [build(**{name: str(n) for name in ("a", "b", f"own{n}")}) for n in range(6)]

    def save_and_load(files):
        write_folder(tmp_path / "out", files)
        return read_folder(tmp_path / "out")

    with ThreadPoolExecutor(len(builds)) as pool:
        assert all(loaded in builds for loaded in pool.map(save_and_load, builds))
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} in builds
