"""`validate` scores the job: classes, a binary classifier or a regression."""

import ctypes
import json

import numpy as np
import pytest

import capsc
from support import tool
from support.boards import check
from support.floats import model_of, run_float

X = np.random.default_rng(1).normal(size=(150, 5)).astype(np.float32)


def dense(size, last="Identity"):
    """A build, and the float model's results on X."""
    text = f"g (float[1, 5] x) => (float[1, {size}] y) {{ a = MatMul(x, w)\ny = {last}(a) }}"
    model = model_of(text, w=np.random.default_rng(0).normal(size=(5, size)) / 2)
    return capsc.compile(model, "host", calib=X), run_float(model, {"x": X[:, None]})[0][:, 0]


@pytest.fixture(scope="module")
def binary():
    return dense(1, "Sigmoid")


@pytest.fixture(scope="module")
def regression():
    return dense(2)


def test_classes_get_a_confusion_matrix(cli, tmp_path):
    build, y = dense(3, "Softmax")
    labels, said = np.minimum(y.argmax(1), 1), build.run(X).argmax(1)
    result = build.validate((X, labels))
    wanted = [[np.sum((labels == i) & (said == j)) for j in range(3)] for i in range(3)]
    assert (result.confusion, result.confusion_against, result.mae) == (wanted, "labels", None)
    _, merged, absent = result.classes
    assert merged.recall == pytest.approx(100 * wanted[1][1] / sum(wanted[1]), abs=0.01)
    assert (absent.samples, absent.precision, absent.recall, absent.f1) == (0, 0, None, 0)
    assert build.validate(X).confusion_against == "float"
    build.save(tmp_path / "out")
    np.savez(tmp_path / "d.npz", x=X, y=labels)
    text = cli("validate", tmp_path / "out", "--data", tmp_path / "d.npz").stdout
    assert all(words in text for words in ("(rows)", "Recall", "Share of error", "worst channel"))


def test_a_single_sigmoid_is_a_binary_classifier(binary):
    build, y = binary
    result = build.validate((X, y[:, 0] > 0.5))
    assert build.outputs[0]["kind"] == "binary"
    assert result.float_accuracy == 100 and result.accuracy > 97
    assert np.diagonal(result.confusion).min() > 50


def test_the_c_helper_gives_a_binary_classifiers_class(binary, tmp_path):
    build, _ = binary
    build.save(tmp_path)
    (tmp_path / "helper.c").write_text(
        '#include "model.h"\nint class_of(int8_t value) { return model_output_argmax(&value); }'
    )
    check(tool("gcc"), "-shared", "-fPIC", tmp_path / "helper.c", "-o", tmp_path / "helper.so")
    class_of, port = ctypes.CDLL(str(tmp_path / "helper.so")).class_of, build.outputs[0]
    for value in range(-128, 128):
        assert class_of(value) == ((value - port["zero_point"]) * port["scale"] > 0.5)


def test_a_folder_that_records_no_kind_takes_it_from_its_graph(binary, cli, tmp_path):
    build, y = binary
    build.save(tmp_path)
    manifest = json.loads((tmp_path / "model.json").read_text())
    del manifest["outputs"][0]["kind"]
    (tmp_path / "model.json").write_text(json.dumps(manifest))
    np.save(tmp_path / "x.npy", X[y.argmax()])
    assert ": class 1" in cli("run", tmp_path, "--input", tmp_path / "x.npy").stdout


def test_a_single_value_has_no_class_and_whole_targets_are_numbers(cli, tmp_path):
    build, y = dense(1)
    targets = np.rint(y[:, 0])
    result = build.validate((X, targets), limit=100)
    assert result.mae == pytest.approx(np.abs(build.run(X)[:, 0] - targets)[:100].mean(), 1e-4)
    assert result.accuracy is result.agreement is result.confusion is None
    build.save(tmp_path)
    np.save(tmp_path / "x.npy", X)
    assert "class" not in cli("run", tmp_path, "--input", tmp_path / "x.npy").stdout


def test_numeric_targets_in_several_columns(regression, cli, tmp_path):
    build, y = regression
    build.save(tmp_path / "out")
    table = np.column_stack([X, y + np.array([0.3, -0.4])])
    np.savetxt(tmp_path / "d.csv", table, delimiter=",", header="x,y,z,t,u,y0,y1", comments="")
    command = ("validate", tmp_path / "out", "--data", tmp_path / "d.csv")
    figures = json.loads(cli(*command, "--json").stdout)
    assert figures["float_mae"] == pytest.approx(0.35, 1e-4)
    assert figures["rmse"] == pytest.approx(0.125**0.5, 0.02)
    assert figures["agreement"] is figures["confusion"] is None
    text = cli(*command).stdout
    assert "RMSE" in text and "Agreement" not in text


def test_an_image_is_scored_against_a_target_in_either_layout():
    model = model_of(
        "g (float[1,2,3,4] x) => (float[1,5,3,4] y) { y = Conv(x, w) }", w=(5, 2, 1, 1)
    )
    x = np.random.default_rng(0).normal(size=(70, 1, 2, 3, 4)).astype(np.float32)
    y = run_float(model, {"x": x})[0][:, 0].transpose(0, 2, 3, 1)
    result = capsc.compile(model, "host", calib=x).validate((x, y))
    assert result.float_rmse < 1e-5 < result.rmse < 0.05


def test_predictions_are_saved_in_each_format(binary, cli, tmp_path):
    build, _ = binary
    got = build.run(X)
    for suffix in ("npy", "npz"):
        build.validate(X, predictions=tmp_path / f"p.{suffix}")
    np.testing.assert_array_equal(np.load(tmp_path / "p.npy"), got)
    with np.load(tmp_path / "p.npz") as saved:
        np.testing.assert_array_equal(saved["y"], got)
        np.testing.assert_array_equal(saved["class"], got[:, 0] > 0.5)
    build.save(tmp_path / "out")
    np.save(tmp_path / "x.npy", X)
    path = tmp_path / "p.csv"
    cli("validate", tmp_path / "out", "--data", tmp_path / "x.npy", "--predictions", path)
    assert path.read_text().startswith("y,class\n")
    table = np.loadtxt(path, np.float32, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table, np.column_stack([got, got > 0.5]))


@pytest.mark.parametrize(("name", "message"), [("p.txt", ".npz or .csv"), ("x.npy", "the data")])
def test_predictions_go_nowhere_harmful(binary, tmp_path, name, message):
    np.save(tmp_path / "x.npy", X)
    with pytest.raises(capsc.UsageError, match=message):
        binary[0].validate(tmp_path / "x.npy", predictions=tmp_path / name)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), X)
