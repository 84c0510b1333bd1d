"""Whole models with `--kernels cmsis-nn`, linked against the real library."""

import json
import re

import numpy as np
import pytest

import capsc
from capsc.passes.tune.fidelity import decibels
from support import cmsis_nn, shared, tool
from support.boards import BOARD, LINK_FLAGS, check, cpu_flags, passes, small_build
from support.quantizers import MODELS, inputs_for, outputs_of

LIBRARY_OPS = {"Add", "AveragePool", "Conv", "Dense", "DepthwiseConv", "MaxPool", "Softmax"}


def compiled(model, target="cortex-m4", **options):
    return capsc.compile(model, target, kernels="cmsis-nn", library=cmsis_nn(), **options)


def left_to_us(build):
    return {layer["op"] for layer in build.layers if not layer["library_call"]} & LIBRARY_OPS


def noise(build, count):
    """Over all of the input's range."""
    port = build.inputs[0]
    steps = np.random.default_rng(0).integers(-128, 128, (count, *port["shape"]))
    return (steps - port["zero_point"]) * port["scale"]


@pytest.mark.parametrize("name", ["mnist", "cifar", "snorb"])
def test_the_papers_networks_equal_their_reference(name):
    x = np.load(shared(f"data/{'mnist' if name == 'mnist' else 'cifar10'}_calib.npz"))["x"][:8]
    x = x[..., :2] if name == "snorb" else x
    build = compiled(shared(f"models/paper/caps_net_{name}.onnx"), calib=x, preprocess="x/255")
    result = build.validate(x[:2])
    assert (result.mismatches, result.agreement, left_to_us(build)) == (0, 100, set())


@pytest.mark.parametrize("name", ["ic", "kws", "vww", "ad"])
def test_mlperf_tiny_equals_its_reference(name):
    build = compiled(shared(f"models/mlperf/{name}_int8.onnx"))
    assert build.validate(noise(build, 2)).mismatches == 0
    assert all(layer["library_call"] for layer in build.layers)


@pytest.mark.parametrize("name", ["residual", "gated"])
def test_a_float_model_is_narrowed_for_the_library_and_stays_accurate(name):
    model, x = MODELS[name], inputs_for(MODELS[name], 32, 2)
    build = compiled(model, "host", calib=inputs_for(model, 64, 1))
    got, wanted = build.run(x), outputs_of(model, x)
    assert decibels(np.square(wanted - wanted.mean(0)).sum(), np.square(got - wanted).sum()) > 20
    assert (build.validate(x).mismatches, left_to_us(build)) == (0, set())


def test_a_ram_budget_makes_layers_stream_only_if_it_must():
    model = shared("models/mlperf/ic_int8.onnx")
    roomy, tight = (compiled(model, ram=ram) for ram in (64_000, 32_000))
    assert (roomy.layers[0]["output"]["rows"], tight.layers[0]["output"]["rows"]) == (1, 32)
    assert tight.validate(noise(tight, 1)).mismatches == 0


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    build, x = small_build(kernels="cmsis-nn")
    build.save("out")
    np.save("x.npy", x)
    (tmp_path / "main.c").write_text(
        '#include "model.h"\nint main(void) { return model_self_test(); }\n'
    )
    return tmp_path


def test_the_command_line_asks_for_the_library_and_finds_it_in_an_sdk(cli, saved):
    for flags, message in (([], "Pass --library"), (["--library", "out"], "does not hold")):
        result = cli("run", "out", "--input", "x.npy", *flags)
        assert (result.exit_code, message in result.stderr) == (2, True)
    (saved / "sdk/modules").mkdir(parents=True)
    (saved / "sdk/modules/nn").symlink_to(cmsis_nn())
    result = cli("validate", "out", "--data", "x.npy", "--library", "sdk", "--json")
    assert json.loads(result.stdout)["mismatches"] == 0


def test_a_layer_with_less_scratch_than_the_library_wants_fails_cleanly(saved):
    source = saved / "out/model.c"
    source.write_text(re.sub(r"scratch_bytes = \d+", "scratch_bytes = 8", source.read_text()))
    with pytest.raises(capsc.CapscError, match="-2"):
        capsc.load("out", cmsis_nn()).run("x.npy")


def test_the_makefile_fragment_links_the_library(saved):
    flags = [flag for flag in cpu_flags("cortex-m4") if flag not in ("-Os", "-Werror")] + LINK_FLAGS
    (saved / "Makefile").write_text(
        "include out/model.mk\n"
        f"firmware: main.c {BOARD}/board.c $(MODEL_SOURCES) $(CMSIS_NN_SOURCES)\n"
        f"\t$(CC) {' '.join(flags)} $(MODEL_INCLUDES) $^ -o $@\n"
    )
    check(tool("make"), f"CC={tool('arm-none-eabi-gcc')}", f"CMSIS_NN_DIR={cmsis_nn()}")
    assert passes("cortex-m4", saved / "firmware")


def test_the_cmake_target_links_the_library(saved):
    small_build("host", kernels="cmsis-nn")[0].save("out")
    (saved / "CMakeLists.txt").write_text("""
        cmake_minimum_required(VERSION 3.20)
        project(firmware C)
        add_subdirectory(out)
        add_executable(firmware main.c)
        target_link_libraries(firmware PRIVATE capsc::model)""")
    check(tool("cmake"), "-B", "b", f"-DCMSIS_NN_DIR={cmsis_nn()}")
    check("cmake", "--build", "b")
    check(saved / "b/firmware")
