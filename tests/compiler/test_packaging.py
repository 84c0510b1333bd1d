"""A wheel and an editable install, each made from a copy of the checkout."""

import json
import os
import re
import shutil
import site
import stat
import subprocess
import sys
import venv
import zipfile

import pytest

import capsc
from package_readme import standalone
from support import ROOT

MODEL, CALIB, TEST = (
    ROOT / f"examples/fashion_{name}" for name in ("capsnet.onnx", "calib.npz", "test.npz")
)
FOLDERS = [path.name for path in (ROOT / "src/capsc").iterdir() if path.is_symlink()]


@pytest.fixture
def checkout(tmp_path):
    copy, caches = tmp_path / "checkout", shutil.ignore_patterns("__pycache__")
    for name in ("src", *FOLDERS):
        shutil.copytree(ROOT / name, copy / name, symlinks=True, ignore=caches)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def run(*command, cwd, **variables):
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "CAPSC_CC")}
    result = subprocess.run(
        command, cwd=cwd, env=environment | variables, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def build_wheel(checkout, hook):
    """Call the build backend as pip does."""
    code = f"import hatchling.build; print(hatchling.build.{hook}('..'))"
    return checkout.parent / run(sys.executable, "-c", code, cwd=checkout).strip()


def install(wheel):
    """Into a new environment that borrows this one's dependencies. Returns its scripts' folder."""
    home = wheel.parent / "venv"
    venv.create(home, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin/python"]
    run(*pip, "install", "--no-deps", "--no-index", "--no-compile", wheel, cwd=home)
    borrowed = next(home.glob("lib/*/site-packages")) / "zz_borrowed.pth"
    borrowed.write_text("\n".join(site.getsitepackages()))
    return home / "bin"


def test_a_wheel_holds_every_file_and_no_link_and_works_alone_and_reproducibly(checkout, tmp_path):
    """PATH has no compiler."""
    files = [path for name in FOLDERS for path in (checkout / name).rglob("*") if path.is_file()]
    sources = {f"capsc/{path.relative_to(checkout).as_posix()}": path for path in files}
    sources |= {f"capsc/{x.name}": x for x in (checkout / "src/capsc").iterdir() if x.is_file()}
    wheel = build_wheel(checkout, "build_wheel")
    with zipfile.ZipFile(wheel) as archive:
        entries = [entry for entry in archive.infolist() if ".dist-info/" not in entry.filename]
        assert sorted(entry.filename for entry in entries) == sorted(sources)
        assert not any(stat.S_ISLNK(entry.external_attr >> 16) for entry in entries)
        assert all(archive.read(name) == path.read_bytes() for name, path in sources.items())
        metadata = archive.read(f"capsc-{capsc.__version__}.dist-info/METADATA").decode()
    assert "Getting started (`docs/getting-started.md`)" in metadata
    assert not re.search(r"\]\((?!https?:|#)", metadata)
    scripts = install(wheel)
    shutil.rmtree(checkout)

    def installed(*arguments):
        return run(scripts / "capsc", *arguments, cwd=tmp_path, PATH=str(scripts))

    installed(MODEL, "-t", "cortex-m7", "--calib", CALIB, "--preprocess", "x/255")
    figures = json.loads(installed("validate", "out", "--data", TEST, "--limit", "20", "--json"))
    assert figures["mismatches"] == 0
    assert figures["accuracy"] >= 70
    here = capsc.compile(MODEL, "cortex-m7", calib=CALIB, preprocess="x/255")
    assert capsc.load(tmp_path / "out").files == here.files
    assert not any(os.fsencode(ROOT) in content for content in here.files.values())


def test_after_an_editable_install_a_new_file_needs_no_reinstall(checkout, tmp_path):
    scripts = install(build_wheel(checkout, "build_editable"))
    (checkout / "passes/brand_new.py").write_text("print('found')")
    code = "import capsc.passes.brand_new"
    assert run(scripts / "python", "-c", code, cwd=tmp_path) == "found\n"


def test_every_package_at_the_top_of_the_checkout_has_its_link():
    packages = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert packages - {"benchmarks"} == set(FOLDERS)


def test_given_a_repository_the_descriptions_links_lead_into_it():
    assert standalone(
        "[a](docs/a.md#b) ![c](c.png) [d](https://d.example)", "https://r.example/"
    ) == (
        "[a](https://r.example/blob/HEAD/docs/a.md#b) ![c](https://r.example/raw/HEAD/c.png) "
        "[d](https://d.example)"
    )
