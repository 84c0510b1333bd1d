"""The example CapsNet, from its file to every target."""

import functools
import json
import os
import shutil
import site
import subprocess
import sys
import venv
import zipfile

import numpy as np
import pytest

import capsc
from capsc import runners
from capsc.ir.targets import TARGETS
from support import ROOT, simulator_of, tool

MODEL, CALIB, TEST = (
    ROOT / f"examples/fashion_{name}" for name in ("capsnet.onnx", "calib.npz", "test.npz")
)
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
PACKAGES = {"compiler": "capsc"} | {
    name: f"capsc/{name}"
    for name in ("backends", "frontends", "ir", "passes", "runners", "runtime_c")
}


@functools.cache
def converted():
    return capsc.convert(MODEL, calib=CALIB, preprocess="x/255")


@functools.cache
def build_for(target):
    with pytest.warns(capsc.CapscWarning, match="stored"):
        return capsc.compile(converted(), target, preprocess="x/255")


@functools.cache
def images():
    """Real, all-zero and saturated ones."""
    real = np.load(TEST)["x"][:2]
    return np.concatenate([real, np.zeros_like(real[:1]), np.full_like(real[:1], 255)])


@functools.cache
def host_outputs():
    return build_for("host").run(images())


@pytest.mark.parametrize("target", TARGETS)
def test_every_target_equals_the_reference_and_the_host_twice_in_a_row(target):
    simulator_of(target)
    build = build_for(target)
    assert build.validate(images()).mismatches == 0
    for _ in range(2):
        assert np.array_equal(build.run(images()[0]), host_outputs()[:1])


@pytest.mark.parametrize("optimization", ["-O0", "-Os", "-O3"])
@pytest.mark.parametrize("compiler", ["arm-none-eabi-gcc", "zig"])
@pytest.mark.parametrize("target", ["cortex-m7", "cortex-m3"])
def test_the_c_is_clean_c99_and_exact_at_every_level(tmp_path, target, compiler, optimization):
    build, host = build_for(target), build_for("host")
    build.save(tmp_path)
    noise = np.random.default_rng(0).bytes(build.inputs[0]["size"])
    options = {"optimization": optimization, "flags": STRICT}
    options["compiler"] = compiler if compiler == "zig" else tool(compiler)
    with runners.load(tmp_path, build.manifest, **options) as device:
        assert (
            np.frombuffer(device.run([noise])[0], np.int8).tolist()
            == host.profile(noise).outputs[0]
        )


def test_a_wheel_holds_every_file_and_works_alone_and_reproducibly(tmp_path):
    """The dependencies are borrowed from this environment, and PATH has no compiler."""
    source, home = tmp_path / "source", tmp_path / "venv"
    for name in PACKAGES:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    files = {
        f"{package}/{path.relative_to(source / name).as_posix()}"
        for name, package in PACKAGES.items()
        for path in (source / name).rglob("*")
        if path.is_file()
    }
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "CAPSC_CC")}

    def run(*command, **variables):
        result = subprocess.run(
            command, cwd=tmp_path, env=environment | variables, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    wheel = next(tmp_path.glob("*.whl"))
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if name.startswith("capsc/")} == files

    venv.create(home, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin/python"]
    run(*pip, "install", "--no-deps", "--no-index", "--no-compile", wheel)
    borrowed = next(home.glob("lib/*/site-packages")) / "borrowed.pth"
    borrowed.write_text("\n".join(site.getsitepackages()))
    shutil.rmtree(source)

    installed = functools.partial(run, home / "bin/capsc", PATH=str(home / "bin"))
    installed(MODEL, "-t", "cortex-m7", "--calib", CALIB, "--preprocess", "x/255")
    figures = json.loads(installed("validate", "out", "--data", TEST, "--limit", "20", "--json"))
    assert figures["mismatches"] == 0
    assert figures["accuracy"] >= 70
    here = capsc.compile(MODEL, "cortex-m7", calib=CALIB, preprocess="x/255")
    assert capsc.load(tmp_path / "out").files == here.files
    assert not any(os.fsencode(ROOT) in content for content in here.files.values())
