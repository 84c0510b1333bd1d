"""A flash budget, and the file of choices that meets it."""

import functools
import json
import re

import numpy as np
import onnx
import pytest

import capsc
from support import shared, trained

X = trained.pictures()
BUDGET = 17_000


@functools.cache
def fitted(target="cortex-m4", flash=BUDGET):
    return capsc.compile(trained.cnn(), target, calib=X, flash=flash)


def sources(build):
    return {path: data for path, data in build.files.items() if path.endswith((".c", ".S"))}


def replayed(choices, **options):
    return capsc.compile(trained.cnn(), "cortex-m4", calib=X, choices=choices, **options)


@pytest.mark.filterwarnings("ignore:With its tuned kernels")
@pytest.mark.parametrize("target", ["cortex-m4", "rv32imc"])
def test_code_and_weights_fit_and_stay_exact(target):
    # The samples held aside must be enough to estimate an SNR within 3 dB.
    build = capsc.compile(trained.cnn(), target, calib=trained.pictures(256), flash=BUDGET)
    assert build.manifest["choices"]
    assert build.profile().flash_bytes <= build.manifest["flash"]["bytes"] <= BUDGET
    result = build.validate(trained.pictures(20, seed=2))
    assert result.mismatches == 0
    cost = build.manifest["choices_cost"]
    assert cost["samples"] == 34
    assert cost["before"]["snr_db"]["scores"] > cost["after"]["snr_db"]["scores"]
    assert result.snr_db["scores"] == pytest.approx(cost["after"]["snr_db"]["scores"], abs=3)


def test_tuned_code_gives_way_before_the_weights_do():
    tuned = fitted("cortex-m3", 1 << 20).manifest
    with pytest.warns(capsc.CapscWarning, match="has the portable ones"):
        tight = fitted("cortex-m3", tuned["flash"]["bytes"] - 1).manifest
    assert (tuned["kernels"], tight["kernels"]) == ("native", "portable")
    assert tight["flash"]["bytes"] < tuned["flash"]["bytes"]
    assert not tight["choices"]


def test_the_host_makes_the_choices_of_the_cortex_m4():
    assert fitted("host").files["choices.json"] == fitted().files["choices.json"]
    assert np.array_equal(fitted("host").run(X[:5]), fitted().run(X[:5]))


def test_room_to_spare_changes_nothing():
    assert sources(fitted(flash=1 << 20)) == sources(fitted(flash=None))


@pytest.mark.filterwarnings("ignore:.*loses accuracy")
def test_a_refusal_names_a_size_that_fits():
    with pytest.raises(capsc.CapscError, match="does not fit 2000 bytes") as refusal:
        fitted(flash=2000)
    least = int(re.search(r"is (\d+) bytes", refusal.value.cause)[1])
    assert fitted(flash=least).profile().flash_bytes <= least
    with pytest.raises(capsc.CapscError, match=f"is {least} bytes"):
        fitted(flash=least - 1)


@pytest.mark.filterwarnings("ignore:No calibration")
def test_a_search_needs_data():
    with pytest.raises(capsc.CapscError, match="Pass --calib"):
        capsc.compile(trained.cnn(), "cortex-m4", flash=BUDGET)


def test_parallel_convolutions_that_are_merged_get_4_bits_together():
    model = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["" : 17]>
        pair (float[1, 2, 9, 9] image) => (float[1, 64, 1, 1] y) {
            [left] a = Conv(image, w1)
            [right] b = Conv(image, w2)
            y = Concat<axis = 1>(a, b)
        }""")
    weights = np.random.default_rng(0).normal(size=(2, 32, 2, 9, 9)).astype(np.float32)
    model.graph.initializer.extend(map(onnx.numpy_helper.from_array, weights, ("w1", "w2")))
    build = capsc.compile(model, "cortex-m4", calib=X, flash=10_000)
    assert len(build.layers) == 1
    assert build.manifest["choices"] == {n: {"bits": 4, "pruned": 0} for n in ("left", "right")}


def test_the_command_line_searches_to_a_linker_scripts_flash(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    onnx.save(trained.cnn(), "cnn.onnx")
    np.save("x.npy", X)
    (tmp_path / "part.ld").write_text(
        f"MEMORY {{ FLASH (rx) : ORIGIN = 0, LENGTH = {BUDGET}\n"
        "RAM (rwx) : ORIGIN = 0x20000000, LENGTH = 32K }"
    )
    command = ("cnn.onnx", "-t", "cortex-m4", "--calib", "x.npy", "--linker-script", "part.ld")
    result = cli(*command)
    assert "Trying 4-bit weights" in result.stderr
    assert "of 17,000 bytes" in result.stdout
    assert re.search(r"hidden +Dense +4", result.stdout)
    assert re.search(r"8 samples that were held aside.*\nAll 8-bit.*\nAs chosen", result.stdout)
    assert sources(capsc.load("out")) == sources(fitted())
    assert cli(*command, "--flash", "1M").exit_code == 0
    assert capsc.load("out").manifest["choices"] == {}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_saved_choices_replay_to_the_same_c(tmp_path, encoding):
    (tmp_path / "c.json").write_text(fitted().files["choices.json"].decode(), encoding)
    assert sources(replayed(tmp_path / "c.json")) == sources(fitted())


def test_edited_choices_are_obeyed():
    build = replayed({"second": {"bits": 4, "pruned": 8}})
    layers = json.loads(build.files["choices.json"])["layers"]
    assert layers["second"] == {"bits": 4, "pruned": 8, "of": 16}
    assert layers["hidden"] == {"bits": 8, "pruned": 0, "of": 216}
    assert build.macs < 0.7 * fitted(flash=None).macs


def test_pruning_that_saves_nothing_gets_a_warning():
    with pytest.warns(capsc.CapscWarning, match="'second' saves nothing"):
        replayed({"second": {"pruned": 1}})


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"secnd": {}}, "Did you mean 'second'"),
        ({"second": {"bits": 2}}, "cannot have 2 bits"),
        ({"second": {"bits": "4"}}, "whole numbers"),
        ({"second": {"prune": 4}}, "Write it as"),
        ({"second": 4}, "Write it as"),
        ({"second": {"pruned": 16}}, "0 to 15"),
        ({"second": {"pruned": -1}}, "0 to 15"),
        ({"second": {"of": 32}}, "has 16 channels"),
        ({"depthwise": {"bits": 4}}, "is depthwise"),
        ({"depthwise": {"pruned": 4}}, "Give 0"),
    ],
)
def test_choices_that_do_not_suit_the_model_are_refused(choices, message):
    with pytest.raises(capsc.CapscError, match=message):
        replayed(choices)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot be read"),
        (b'{"format_version": 1,\n "layers": {},}', "line 2, column 15"),
        (b'{"format_version": 2, "layers": {}}', "format version 2"),
        (b'{"format_version": 1, "layers": {"a": {}, "a": {}}}', "'a' 2 times"),
        (b'{"layers": {}}', "lacks"),
        (b"[]", "lacks"),
        (b"\x80\x81\x82\x83", "not JSON"),
    ],
)
def test_a_damaged_file_is_refused_before_the_model_is_read(tmp_path, content, message):
    if content:
        (tmp_path / "c.json").write_bytes(content)
    with pytest.raises(capsc.CapscError, match=message):
        capsc.compile("missing.onnx", "host", choices=tmp_path / "c.json")


def test_the_papers_mnist_network_fits_half_its_flash():
    model, calib = shared("models/paper/caps_net_mnist.onnx"), shared("data/mnist_calib.npz")
    build = capsc.compile(model, "cortex-m4", calib=calib, preprocess="x/255", flash=160_000)
    profile, result = build.profile(), build.validate(shared("data/mnist_test.npz"), limit=30)
    assert profile.flash_bytes <= 160_000
    assert profile.cycles <= 7_000_000
    assert (result.mismatches, result.agreement) == (0, 100)
    assert min(result.snr_db.values()) > 27
