import importlib.util
import json

import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator

import capsc


@pytest.fixture(scope="module")
def build(small):
    return capsc.load(small / "out")


@pytest.fixture(scope="module")
def data(small):
    with np.load(small / "data.npz") as archive:
        return archive["x"], archive["y"]


def test_run_gives_the_sources_outputs_for_many_samples_or_one(build, data, small):
    wanted = np.load(small / "scores.npy")
    got = build.run(data[0])
    assert got.shape == wanted.shape
    assert np.abs(got - wanted).max() < 0.05 * np.abs(wanted).max()
    assert np.array_equal(build.run(data[0][3]), got[3:4])
    assert np.array_equal(build.run(data[0] / 128 - 1, preprocess="x"), got)


def test_several_inputs_and_outputs_keep_their_names_and_layouts(two_ways):
    rng = np.random.default_rng(0)
    x = {"image": rng.random((9, 3, 5, 4), np.float32), "vector": rng.random((9, 7), np.float32)}
    build = capsc.compile(two_ways, "cortex-m7", calib=x, name="pair")
    got = build.run(x)
    assert list(got) == ["map", "scores"]
    for name, wanted in zip(got, ReferenceEvaluator(two_ways).run(None, x), strict=True):
        np.testing.assert_allclose(got[name], wanted, atol=0.03 * np.abs(wanted).max())
    result = build.validate(x)
    assert (result.samples, result.mismatches, result.accuracy) == (9, 0, None)
    assert min(result.snr_db.values()) > 30
    assert [len(values) for values in build.profile(bytes(60 + 7)).outputs] == [12, 4]


def test_validation_scores_labels_and_reports_progress(build, data):
    x, y = data
    seen = []
    result = build.validate((x, y), progress=lambda *state: seen.append(state))
    assert (result.samples, result.mismatches, result.float_accuracy) == (70, 0, 100)
    assert result.accuracy == result.agreement > 90
    assert seen == [(done, 70) for done in range(1, 71)]
    assert build.validate((x, (y + 1) % 3), limit=5).float_accuracy == 0


def test_the_reference_needs_no_onnxruntime_extensions(small, data, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if "extensions" in name else find(name)
    )
    assert capsc.load(small / "out").validate(data, limit=3).mismatches == 0


@pytest.mark.parametrize("preprocess", ["x", "x / 128 / 255"])
def test_data_on_another_scale_gets_a_warning(build, data, preprocess):
    with pytest.warns(capsc.CapscWarning, match="Check --preprocess"):
        build.run(data[0][0], preprocess=preprocess)


def test_labels_that_are_not_classes_get_a_warning(build, data):
    with pytest.warns(capsc.CapscWarning, match="0 to 2"):
        build.validate((data[0], data[1] + 3), limit=2)


def test_a_profile_takes_the_chosen_sample(build, data):
    port = build.outputs[0]
    values = np.array(build.profile(data[0], sample=66).outputs[0])
    np.testing.assert_allclose(
        (values - port["zero_point"]) * port["scale"], build.run(data[0][66])[0], rtol=1e-6
    )
    with pytest.raises(capsc.UsageError, match="no sample 70"):
        build.profile(data[0], sample=70)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "z80"}, "no target 'z80'"),
        ({"quant": "int3"}, "affine, pow2"),
        ({"colour": "red"}, "no option 'colour'"),
        ({"preprocess": "x +"}, "ends too soon"),
        *(({"name": name}, "C identifier") for name in ("", "2nd", "a-b", "é", "a\n", "../a")),
        *(({"name": name}, "clash") for name in ("capsc_conv", "stdint")),
    ],
)
def test_wrong_options_are_refused_before_the_model_is_read(options, message):
    with pytest.raises(capsc.UsageError, match=message):
        capsc.compile("missing.onnx", **{"target": "host"} | options)


def test_a_converted_model_compiles_to_the_same_c_with_no_data(here, build):
    proto = capsc.convert("small.onnx", "float.onnx", calib="data.npz", preprocess="x/128 - 1")
    assert onnx.load("float.onnx") == proto
    with pytest.warns(capsc.CapscWarning, match="stored"):
        again = capsc.compile("float.onnx", "cortex-m4", preprocess="x/128 - 1")
    assert again.files["model.c"] == build.files["model.c"]


def test_convert_never_replaces_its_source(here):
    with pytest.raises(capsc.UsageError, match="source"):
        capsc.convert("small.onnx", here / "small.onnx")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format version 99"),
        ({"files": ["../data.npz"]}, "damaged"),
        ({"files": ["gone.c"]}, "gone.c cannot be read"),
        ({"inputs": [{}]}, "damaged"),
    ],
)
def test_a_folder_that_cannot_be_trusted_is_refused(here, build, change, message):
    (here / "out/model.json").write_text(json.dumps(build.manifest | change))
    with pytest.raises(capsc.CapscError, match=message):
        capsc.load("out")
