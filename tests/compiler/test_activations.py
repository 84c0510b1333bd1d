"""`--activations`: a poor model gets the few 16-bit layers that it needs, and no other any."""

import warnings

import numpy as np
import pytest
from onnxruntime.quantization import QuantType

import capsc
from support.floats import decibels, model_of, run_float
from support.quantizers import MODELS, quantized

pytestmark = pytest.mark.filterwarnings("error::capsc.CapscWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 16)).astype(np.float32)
MATRICES = RNG.normal(size=(4, 16, 16)) / 4
OFFSETS = 60 * RNG.normal(size=16)


@pytest.fixture(autouse=True)
def reseeded():
    """So that no test's numbers depend on which tests ran before it."""
    RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state


def network(offsets=0.0, end="Identity", level=0.0):
    """Four dense layers. The second adds `offsets`, and the third takes them off."""
    w1, w2, w3, w4 = MATRICES
    text = f"""g (float[1, 16] x) => (float[1, 4] y) {{
        a = MatMul(x, w1) b = Tanh(a)
        [second] c = Gemm(b, w2, up)
        [third] d = Gemm(c, w3, down) e = Relu(d)
        f = Gemm(e, w4, level) y = {end}(f)
    }}"""
    up = np.zeros(16) + offsets
    constants = {"up": up, "down": -up @ w3, "level": np.full(4, level)}
    return model_of(text, w1=w1, w2=w2, w3=w3, w4=w4[:, :4], **constants)


def ratio(build, proto):
    """About the mean, on samples that the compiler has not seen."""
    x = np.random.default_rng(1).normal(size=(64, 16)).astype(np.float32).clip(-3, 3)
    wanted = run_float(proto, {"x": x[:, None]})[0][:, 0]
    return decibels(build.run(x) - wanted.mean(0), wanted - wanted.mean(0))


def test_only_the_layers_that_lose_the_signal_are_widened():
    proto = network(OFFSETS)
    with pytest.warns(capsc.CapscWarning, match="loses accuracy"):
        assert capsc.compile(proto, "host", calib=X, activations=8).manifest["widened"] == {}
    build = capsc.compile(proto, "host", calib=X)
    widened = build.manifest["widened"]
    assert (widened["second"]["output_bits"], widened["third"]["input_bits"]) == (16, 16)
    assert len(widened) <= 4 and ratio(build, proto) > 29


def test_a_good_model_is_built_as_with_8_bits():
    auto, narrow = (capsc.compile(network(), "host", calib=X, activations=a) for a in ("auto", "8"))
    assert auto.manifest["widened"] == {}
    assert auto.manifest["build_id"] == narrow.manifest["build_id"]


def test_an_offset_that_all_channels_share_needs_no_wider_layer():
    proto = network(300.0, level=1013.0)
    build = capsc.compile(proto, "host", calib=X)
    assert build.manifest["widened"] == {} and build.outputs[0]["zero_point"] < -10_000
    assert ratio(build, proto) > 28


def test_too_few_samples_give_no_offset():
    with pytest.warns(capsc.CapscWarning, match="loses accuracy"):
        build = capsc.compile(network(level=1013.0), "host", calib=X[:12])
    assert build.outputs[0]["zero_point"] == -128


def test_16_widens_every_inner_tensor_and_needs_no_poor_model():
    build = capsc.compile(network(), "host", calib=X, activations="16")
    assert [layer["output"]["bits"] for layer in build.layers] == [16, 16, 16, 16, 8]
    assert {widths.get("weight_bits", 8) for widths in build.manifest["widened"].values()} == {8}


def test_a_4_bit_layer_reads_8_bits():
    choices = {"third": {"bits": 4}}
    with pytest.warns(capsc.CapscWarning, match="loses accuracy"):
        build = capsc.compile(network(OFFSETS), "host", calib=X, choices=choices)
    assert build.manifest["widened"].get("third", {}).get("input_bits", 8) == 8


def test_a_model_that_fits_its_ram_at_8_bits_still_does():
    text = """g (float[1, 16] x) => (float[1, 4] y) { a = Gemm(x, u, up) y = Gemm(a, v, down) }"""
    rng = np.random.default_rng(2)
    up, v = 100 * rng.normal(size=1000), rng.normal(size=(1000, 4))
    proto = model_of(text, u=(16, 1000), v=v, up=up * 5, down=-5 * up @ v)
    with pytest.warns(capsc.CapscWarning) as caught:
        build = capsc.compile(proto, "cortex-m4", calib=X, ram=1800)
    assert build.arena_bytes < 1800 - 512
    (needed,) = (str(w.message).split("--ram ")[1] for w in caught if "budget" in str(w.message))
    assert capsc.compile(proto, "cortex-m4", calib=X, ram=int(needed.rstrip("."))).manifest[
        "widened"
    ]


@pytest.mark.parametrize(("target", "kernels"), [("cortex-m4", "cmsis-nn"), ("gap8", "pulp-nn")])
def test_our_kernels_take_the_wide_layers_that_a_library_cannot(target, kernels):
    build = capsc.compile(network(OFFSETS, "Softmax"), target, calib=X, kernels=kernels)
    wide = build.manifest["widened"]
    assert "third" in wide
    assert not any(layer["library_call"] for layer in build.layers if layer["name"] in wide)


def test_8_narrows_a_source_that_has_16():
    options = {"activation_type": QuantType.QInt16, "extra_options": {"UseQDQContribOps": True}}
    source = quantized(MODELS["residual"], **options)
    assert capsc.compile(source, "host").manifest["widened"]
    assert not capsc.compile(source, "host", activations="8").manifest["widened"]


def test_a_flash_search_works_on_a_model_with_wide_layers():
    text = """g (float[1, 16] x) => (float[1, 4] y) {
        a = Gemm(x, u, up) b = Gemm(a, v, down) c = Relu(b) d = MatMul(c, w) e = Relu(d)
        y = MatMul(e, z)
    }"""
    v = np.random.default_rng(3).normal(size=(16, 128))
    constants = {"u": MATRICES[0], "v": v, "w": (128, 128), "z": (128, 4)}
    proto = model_of(text, up=OFFSETS, down=-OFFSETS @ v, **constants)
    options = {"calib": X, "activations": "16"}
    with warnings.catch_warnings(action="ignore"):
        whole = capsc.compile(proto, "host", flash=1 << 20, **options).manifest["flash"]["bytes"]
        manifest = capsc.compile(proto, "host", flash=whole - 3000, **options).manifest
    assert manifest["flash"]["bytes"] <= whole - 3000 and manifest["choices"]
    assert manifest["widened"]["b"]["input_bits"] == 16
