"""The example CapsNet, from its file to every target."""

import functools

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
