"""`validate` finds the layer that loses the accuracy, and says why."""

import json

import numpy as np
import pytest

import capsc
from support import trained
from support.floats import model_of

X, FRESH = trained.pictures(), trained.pictures(16, seed=2)


def losses(data=FRESH, model=None, calib=X, output="scores", **options):
    result = capsc.compile(model or trained.cnn(), "host", calib=calib, **options).validate(data)
    return result.losses, result.snr_db[output]


@pytest.mark.parametrize(
    ("name", "choice", "fact"),
    [("second", {"pruned": 8}, "8 inputs pruned"), ("last", {"bits": 4}, "4-bit weights")],
)
def test_the_layer_that_gave_up_accuracy_comes_first(name, choice, fact):
    ranked, snr_db = losses(choices={name: choice})
    assert (ranked[0].name, ranked[0].cause) == (name, "weights")
    assert ranked[0].share > 2 * ranked[1].share
    together = sum(10 ** (-loss.snr_db / 10) for loss in ranked)
    assert -10 * np.log10(together) == pytest.approx(snr_db, abs=2)
    assert fact in ranked[0].remedy and "choices.json" in ranked[0].remedy
    assert sum(loss.share for loss in ranked) == pytest.approx(100, abs=0.5)
    assert {loss.name for loss in ranked} == {
        "image",
        "first",
        "depthwise",
        "second",
        "hidden",
        "last",
    }


def test_a_layer_is_not_blamed_for_error_that_reaches_no_output():
    def worst(is_read):
        def edit(weights):
            """4 bits hold the first half of the hidden units exactly, and not the second."""
            weights["w4"][:, :24] = np.random.default_rng(0).integers(-7, 8, (216, 24)) / 16
            weights["w4"][:, 24:] **= 3
            weights["w4"][:, 24:] *= 6
            weights["w5"][24:] *= is_read

        return losses(model=trained.cnn(edit), choices={"hidden": {"bits": 4}})[0][0]

    assert "4-bit" in worst(is_read=True).remedy
    assert "4-bit" not in worst(is_read=False).remedy


def test_an_inner_layer_that_saturates_is_named():
    faint = X / 4
    faint[:, 0, 0, 0], faint[:, 1, 0, 0] = 1, -1
    ranked, _ = losses(calib=faint)
    assert (ranked[0].name, ranked[0].cause) == ("first", "saturation")
    assert ranked[0].saturated > 1
    assert "Add data like this to --calib" in ranked[0].remedy
    assert next(loss for loss in ranked if loss.name == "image").saturated == 0


def test_an_outlier_in_the_calibration_data_is_suspected():
    ranked, _ = losses(calib=np.concatenate([X, 30 * X[:1]]))
    assert ranked[0].cause == "range"
    assert any("outliers" in loss.remedy for loss in ranked)


def test_pow2_is_told_of_affine():
    assert "--quant affine" in losses(quant="pow2")[0][0].remedy


def test_data_beyond_the_range_gets_one_warning_however_late_it_comes():
    build = capsc.compile(trained.cnn(), "host", calib=X)
    with pytest.warns(capsc.CapscWarning, match="from -2 to 2, but the calibrated") as warned:
        build.validate(np.concatenate([X, X, 2 * X, 2 * X]))
    assert len(warned) == 1


def test_a_forgotten_preprocess_is_blamed_on_the_input(cli, here):
    command = ("validate", "out", "--data", "data.npz", "--limit", 8)
    assert "Saturated" in cli(*command).stdout
    result = cli(*command, "--preprocess", "x")
    assert "calibrated range" in result.stderr
    assert "image: Its values reach ±255" in result.stdout
    worst = json.loads(cli(*command, "--preprocess", "x", "--json").stdout)["losses"][0]
    assert (worst["name"], worst["op"], worst["cause"]) == ("image", "Input", "saturation")
    assert worst["saturated"] > 95


@pytest.mark.filterwarnings("ignore:.*loses accuracy")
def test_layers_are_ranked_where_an_error_takes_one_out_of_its_domain():
    text = """g (float[1, 6] x) => (float[1, 6] y) {
        a = MatMul(x, w)
        b = Mul(a, a)
        c = MatMul(b, mixed)
        y = Log(c)
    }"""
    model = model_of(text, w=(6, 6), mixed=np.diag([100, 1, 1, 1, 1, 1e-3]))
    x = np.random.default_rng(0).normal(size=(20, 6))
    ranked, _ = losses(x, model, x, output="y", activations="8")
    assert sum(loss.share for loss in ranked) == pytest.approx(100, abs=0.5)


@pytest.mark.filterwarnings("ignore:.*loses accuracy")
@pytest.mark.parametrize(
    ("x_gain", "y_gain", "flag"), [([99, 1], 1, "--input-type"), (1, [99, 1], "--output-type")]
)
def test_a_coarse_port_is_told_of_its_flag(x_gain, y_gain, flag):
    w = np.array([[1, 2], [2, -1]]) / np.reshape(x_gain, (-1, 1)) * y_gain
    model = model_of("g (float[1, 2] x) => (float[1, 2] y) { y = MatMul(x, w) }", w=w)
    x = np.random.default_rng(0).normal(size=(40, 2)) * x_gain
    assert flag in losses(x, model, x, output="y")[0][0].remedy
