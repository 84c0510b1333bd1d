"""The files of ../shared/field/inputs, as a user would give them."""

import subprocess

import numpy as np
import pytest
import soundfile

import capsc
from support import shared, tool
from support.graphs import parse

pytestmark = pytest.mark.filterwarnings("ignore::capsc.CapscWarning")


def given(name):
    return shared(f"field/inputs/{name}")


def built(model, calib, **options):
    return capsc.compile(given(f"{model}.onnx"), "host", calib=given(calib), **options)


def test_a_build_matches_columns_and_classes_by_name(tmp_path):
    built("three", "three_named.csv").save(tmp_path)
    build = capsc.load(tmp_path)
    assert build.manifest["columns"] == ["a", "b", "c"]
    for name in ("three", "three_reversed", "three_named_lacking"):
        assert build.validate(given(f"{name}.csv")).float_accuracy == 100, name
    outputs = [build.run(given(f"three_{name}.csv")) for name in ("remarks", "units", "spaced")]
    assert np.shape(outputs) == (3, 12, 3)


def test_a_converted_model_keeps_its_names():
    converted = capsc.convert(given("three.onnx"), calib=given("three.csv"), classes="u,v,w")
    manifest = capsc.compile(converted, "host").manifest
    assert (manifest["columns"], manifest["classes"]) == (["a", "b", "c"], ["u", "v", "w"])


def test_the_header_offers_the_names_whatever_they_hold(tmp_path):
    names = ["*/ \\", '"??/', "caf\u00e9 1"]
    built("three", "three.csv", classes=names).save(tmp_path)
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "model.h"\nint main(void) {'
        "for (int n = 0; n <= MODEL_CLASS_COUNT; n++) { puts(model_class_name(n)); } }"
    )
    command = [tool("gcc"), "-std=c99", "-Wall", "-Wextra", "-Werror", "main.c"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"]).decode().splitlines() == [*names, ""]


@pytest.mark.parametrize(("input_type", "who"), [(None, "Your code"), ("float32", "model itself")])
def test_the_header_states_the_preprocessing_and_who_does_it(input_type, who):
    build = built("three", "three.csv", preprocess="x / 4 - 1", input_type=input_type)
    comment = build.files["model.h"].decode().partition("*/")[0]
    assert who in comment and "x / 4 - 1" in comment


def test_audio_that_the_c_scales_gets_no_advice_to_scale_it(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).uniform(-1, 1, 800), 8000)
    model = parse("m (float[1, 20] x) => (float[1, 20] y) { y = Tanh(x) }")
    options = {"calib": tmp_path / "a.wav", "input_type": "int16"}
    for preprocess, is_advised in (("x/32768", False), (None, True)):
        said = capsc.compile(model, "host", preprocess=preprocess, **options).manifest["warnings"]
        assert any("x/32768" in each for each in said) == is_advised


def test_a_header_that_interleaves_the_channels_is_followed():
    means = built("channels_first", "channels_first.csv").run(given("channels_first.csv")).mean(0)
    np.testing.assert_allclose(means, [0, 0, 9.8], atol=0.1)


def test_a_folder_of_recordings_is_cut_into_labelled_windows():
    build = built("motion", "motion")
    result = build.validate(given("motion"))
    assert (result.samples, result.accuracy) == (12, 100)
    assert build.manifest["classes"] == ["idle", "walk", "wave"]
    assert [len(build.run(given("motion_long.csv"), hop=hop)) for hop in (None, 32)] == [10, 19]


def test_a_start_up_table_does_not_make_flash_pass_for_ram():
    analysis = capsc.analyze(given("three.onnx"), "host", linker_script=given("startup_table.ld"))
    assert (analysis.ram_budget, analysis.flash_budget) == (8192, 131072)
