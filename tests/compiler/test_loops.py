"""Loops, from the source to every target."""

import functools
import warnings

import numpy as np
import pytest

import capsc
from capsc.frontends import load_model
from capsc.ir.errors import CapscError
from support import floats, integer, loops

SOURCES = {
    "loop": loops.loop(9),
    "backwards": loops.scan(8, backwards=True),
    "two states": loops.two_states(8),
    "convolutional": loops.convolutional(8),
}


@functools.cache
def compiled(name):
    return floats.assert_follows(SOURCES[name], floor=33)


@pytest.mark.parametrize("name", SOURCES)
def test_a_loop_follows_its_source(name):
    assert sum(label.startswith("Loop of") for label in floats.labels(compiled(name))) == 1


@pytest.mark.parametrize("target", ["host", "cortex-m0plus", "cortex-m4", "cortex-m55", "gap8"])
def test_loops_are_exact(target):
    names = ["backwards", "two states"] if target == "gap8" else SOURCES  # its simulator is slow
    model = floats.side_by_side(map(compiled, names))
    feeds = {name: x[:2] for name, x in integer.stimuli(model).items()}
    integer.assert_exact(model, target, feeds=feeds)


def test_a_carried_value_may_be_the_models_state():
    x = floats.noise(loops.scan(8), 8)["x"][:, 0]
    build = capsc.compile(loops.scan(8), calib=x, target="host", state={"first": "y"})
    found = build.validate(x)
    assert found.mismatches == 0 and found.snr_db["all"] > 30


def test_the_smallest_arena_is_exact():
    integer.assert_exact(compiled("convolutional"), "host", {"optimize": "ram"})


def test_flash_does_not_grow_with_the_steps():
    def profile(steps):
        source = loops.unrolled(steps)
        calib = floats.noise(source, 4)["x"][:, 0]
        return capsc.compile(source, calib=calib, target="cortex-m4").profile()

    short, long = profile(16), profile(64)  # both long enough to keep weights in RAM
    assert long.weight_bytes == short.weight_bytes
    assert long.code_bytes <= short.code_bytes + 16, "the offsets may need longer instructions"


def test_the_stored_graphs_open_and_run(tmp_path):
    source = loops.loop(8)
    x = floats.noise(source, 8)["x"]
    build = capsc.compile(source, calib=x[:, 0], target="host")
    build.save(tmp_path)
    (wanted,) = floats.run_float(source, {"x": x})
    (got,) = capsc.onnxruntime_session(tmp_path / "onnx/float.onnx").run(None, {"x": x[0]})
    np.testing.assert_allclose(got, wanted[0], atol=1e-5)
    assert build.validate(x[:, 0]).mismatches == 0
    with pytest.warns(capsc.CapscWarning, match="stored in the model"):
        again = capsc.compile(tmp_path / "onnx/float.onnx", target="host")
    assert floats.decibels(again.run(x[:, 0]), wanted[:, 0]) > 33


def test_a_body_that_has_no_kernel_is_refused_by_name():
    source = loops.loop(8)
    (tanh,) = [node for node in source.graph.node[0].attribute[0].g.node if node.op_type == "Tanh"]
    tanh.op_type = "Hardmax"
    with pytest.raises(CapscError, match="its body has a Hardmax node"):
        floats.compiled(load_model(source), floats.noise(source))


LSTM = floats.model_of(
    "m (float[8,1,5] x) => (float[8,1,1,4] y) { y = LSTM<hidden_size=4>(x, w, r) }",
    w=(1, 16, 5),
    r=(1, 16, 4),
)


@pytest.mark.parametrize("source", [loops.unrolled(8), LSTM], ids=["loop", "recurrent"])
def test_choices_for_the_layers_of_unrolled_steps_are_dropped(source):
    calib = floats.noise(source, 4)["x"].reshape(4, *([8, 1, 5] if source is LSTM else [8, 5]))

    def complaints(choices):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            build = capsc.compile(source, calib=calib, target="host", choices=choices)
        assert build.manifest["choices"] == {}
        return [str(each.message) for each in caught if "choices" in str(each.message)]

    idle = {f"h{step}a": {"bits": 8, "pruned": 0, "of": 5} for step in range(1, 9)}
    assert complaints(idle) == []
    (said,) = complaints(idle | {"h2b": {"bits": 4}, "h3b": {"pruned": 4, "of": 8}})
    assert "'h2b' and 1 more are ignored" in said
