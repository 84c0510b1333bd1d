"""Models that keep state from one run to the next, from the source to the C."""

import ctypes
import json
from functools import partial

import numpy as np
import onnx
import pytest
from click.testing import CliRunner

import capsc
from capsc.compiler.cli import main
from capsc.ir.errors import BudgetError, CapscError, CapscWarning
from support import cmsis_nn, simulator_of, streaming, tool
from support.boards import check
from support.streaming import float_outputs, recording, snr

RINGS = {
    "depthwise": streaming.causal,
    "dilated": partial(streaming.causal, groups=1, dilation=3),
    "three_frames": partial(streaming.causal, frames=3, dilation=2),
    "shifted": streaming.shifted,
    "newest_first": partial(streaming.shifted, newest_first=True),
}
OTHERS = {name: getattr(streaming, name) for name in ("leaky", "delayed", "packed", "lstm")}


def compiled(model, target="host", **options):
    calib = recording(model, 200, seed=1, level=1)
    return capsc.compile(model, target, calib=calib, **{"state": {"h": "h_next"}} | options)


def ops(build):
    return [layer["op"] for layer in build.layers]


@pytest.fixture(scope="module")
def leaky():
    return compiled(streaming.leaky())


@pytest.mark.parametrize("name", RINGS | OTHERS)
def test_the_c_follows_onnxruntime_through_a_recording(name):
    model = (RINGS | OTHERS)[name]()
    build, x = compiled(model), recording(model, 70)
    assert [port["name"] for port in (*build.inputs, *build.outputs)] == ["x", "y"]
    assert snr(build.run(x), float_outputs(model, x)) > 30
    assert all(piece["ring"] == (name in RINGS) for piece in build.manifest["state"])
    assert name not in RINGS or not {"Concat", "Rescale", "WriteState"} & set(ops(build))


def test_a_depthwise_layer_reads_its_history_where_it_lies():
    assert ops(compiled(streaming.causal())) == ["Dense", "PushState", "DepthwiseConv", "Dense"]


def test_a_dilated_layer_reads_only_the_frames_under_its_taps():
    build = compiled(RINGS["dilated"]())
    (read,) = (layer for layer in build.layers if layer["op"] == "ReadState")
    assert "Copy" not in ops(build)
    assert np.prod(read["output"]["shape"]) == 3 * 8


@pytest.mark.parametrize("name", ["packed", "lstm"])
def test_the_parts_of_a_packed_state_have_16_bits_and_their_own_scales(name):
    build = compiled(OTHERS[name]())
    first, second = build.manifest["state"]
    assert first["bits"] == second["bits"] == 16
    assert first["scale"] != second["scale"]
    assert "Concat" not in ops(build)


@pytest.mark.parametrize(
    "target", ["cortex-m0plus", "cortex-m4", "cortex-m55", "rv32imc", "gap8", "cmsis-nn"]
)
def test_every_target_is_exact(target):
    library = {"kernels": target, "library": cmsis_nn()} if target == "cmsis-nn" else {}
    target = "cortex-m4" if library else target
    simulator_of(target)
    model = streaming.causal(dilation=2)
    assert compiled(model, target, **library).validate(recording(model, 7)).mismatches == 0


def test_the_error_does_not_grow_over_ten_thousand_steps(leaky, tmp_path):
    model = streaming.leaky()
    x = np.tile(recording(model, 1000), (10, 1))
    c, port = library_of(leaky, tmp_path), leaky.outputs[0]
    got = port["scale"] * (steps(c, leaky, x).astype(float) - port["zero_point"])
    errors = np.square(got - float_outputs(model, x)).reshape(10, -1).mean(1)
    assert errors[-1] < 1.05 * errors[0]  # the output's own rounding differs by chance


def library_of(build, folder):
    build.save(folder / "out")
    flags = "-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"
    check(tool("gcc"), *flags, *(folder / "out").glob("*.c"), "-o", folder / "model.so")
    c = ctypes.CDLL(str(folder / "model.so"))
    c.model_input.restype = c.model_output.restype = c.model_state.restype = ctypes.c_void_p
    return c


def steps(c, build, x, state=None):
    """With the built-in arena, and the built-in state unless another is given."""
    (port,), (output,), ys = build.inputs, build.outputs, []
    stored = np.clip(np.rint(x / port["scale"]) + port["zero_point"], -128, 127).astype(np.int8)
    arena = ctypes.c_void_p(c.model_input() - port["offset"])
    for step in stored:
        ctypes.memmove(c.model_input(), step.tobytes(), step.size)
        assert (c.model_run() if state is None else c.model_run_in(arena, state)) == 0
        ys.append(np.frombuffer(ctypes.string_at(c.model_output(), output["size"]), np.int8))
    return np.stack(ys)


def test_a_state_starts_reset_and_does_not_disturb_another(tmp_path):
    model = streaming.shifted()
    build = capsc.compile(model, "host", calib=recording(model, 50) + 0.3, state="h=h_next")
    x, other = recording(model, 12), recording(model, 12, seed=2)
    assert build.manifest["state"][0]["zero_point"], "zero bytes must not be real zeros"
    c = library_of(build, tmp_path)
    first = steps(c, build, x)
    assert (steps(c, build, x) != first).any()
    c.model_reset()
    np.testing.assert_array_equal(steps(c, build, x), first)
    assert c.model_self_test() == 0
    np.testing.assert_array_equal(steps(c, build, x), first)

    one, two = ((ctypes.c_uint64 * (build.state_bytes // 8))() for _ in range(2))
    for at in range(len(x)):
        np.testing.assert_array_equal(steps(c, build, x[at : at + 1], one)[0], first[at])
        steps(c, build, other[at : at + 1], two)
    assert c.model_reset_in(two) == 0
    np.testing.assert_array_equal(steps(c, build, x, two), first)
    assert c.model_reset_in(None) == c.model_run_in(one, ctypes.byref(two, 1)) == -1


def test_validate_keeps_the_state_of_the_reference_and_of_the_float_model(leaky):
    result = leaky.validate(recording(streaming.leaky(), 70))
    assert result.mismatches == 0
    assert result.snr_db["y"] > 30


def test_run_and_profile_start_from_reset(leaky):
    x = recording(streaming.leaky(), 6)
    y, port = leaky.run(x), leaky.outputs[0]
    np.testing.assert_array_equal(leaky.run(x), y)
    last = np.array(leaky.profile(x, sample=5).outputs[0])
    np.testing.assert_allclose(port["scale"] * (last - port["zero_point"]), y[5], atol=1e-5)


def test_a_fault_in_the_state_is_traced_to_its_first_reader(leaky):
    source = leaky.files["model.c"].decode().replace("{{8, 16, 4}, 0,", "{{8, 16, 4}, 9000,")
    broken = capsc.Build(leaky.files | {"model.c": source.encode()})
    mismatch = broken.validate(recording(streaming.leaky(), 3)).first_mismatch
    assert (mismatch.sample, mismatch.layer) == (0, "h.read")


def test_the_state_counts_against_the_ram_budget():
    model = streaming.causal(dilation=40)
    least = compiled(model, optimize="ram")
    assert least.state_bytes > 81 * 8 > least.arena_bytes
    with pytest.raises(BudgetError, match=f"state takes {least.state_bytes}"):
        compiled(model, ram=least.arena_bytes + least.state_bytes - 1)


def test_stateless_clears_the_state_before_every_run():
    model = streaming.leaky()
    build, x = compiled(model, stateless=True), recording(model, 40)
    assert (build.state_bytes, build.manifest["format_version"]) == (0, 1)
    assert snr(build.run(x), float_outputs(model, x, keep=False)) > 30


def test_a_converted_model_keeps_its_state_in_a_newer_format():
    model = streaming.packed()
    converted = capsc.convert(
        model, calib=recording(model, 200, seed=1, level=1), state=["h=h_next"]
    )
    assert {each.domain: each.version for each in converted.opset_import}["ai.capsc"] == 2
    with pytest.warns(CapscWarning, match="ranges that are stored"):
        build = capsc.compile(converted, "host")
    x = recording(model, 40)
    assert build.manifest["format_version"] == 2
    assert snr(build.run(x), float_outputs(model, x)) > 30


def test_a_state_can_be_an_output_too_and_ports_can_be_typed():
    model = streaming.leaky()
    build = compiled(model, outputs=["y", "h_next"], input_type="float32", output_type="float32")
    x = recording(model, 40)
    results = build.run(x)
    assert results["h_next"].shape == (40, 8)
    assert snr(results["y"], float_outputs(model, x)) > 35


def test_the_command_line_suggests_the_flag_and_takes_it(tmp_path):
    onnx.save(streaming.leaky(), tmp_path / "m.onnx")
    command = [str(tmp_path / "m.onnx"), "-t", "host", "-o", str(tmp_path / "out")]
    assert "--state h=h_next" in " ".join(CliRunner().invoke(main, command).output.split())
    result = CliRunner().invoke(main, [*command, "--state", "h=h_next"])
    size = json.loads((tmp_path / "out/model.json").read_text())["state_bytes"]
    assert f"{size} of state" in result.output
    assert f"MODEL_STATE_SIZE {size}" in (tmp_path / "out/model.h").read_text()


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (["h"], "does not pair"),
        (["h=h_next", "h=y"], "does not pair"),
        ({"g": "h_next"}, "'g', which is not an input"),
        ({"h": "z"}, "'z', which is not an output"),
        ({"h": "y"}, r"float \[1, 3\], cannot be the next value"),
        ({"h": "h_next", "x": "y"}, "no input or no output left"),
    ],
)
def test_a_wrong_pair_is_refused(state, message):
    with pytest.raises(CapscError, match=message):
        compiled(streaming.leaky(), state=state)
