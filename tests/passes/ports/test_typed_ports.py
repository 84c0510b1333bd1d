"""Typed ports, from a float model to its integer graph, against the source in onnxruntime."""

import numpy as np
import onnx
import onnx_ir as ir
import pytest

import capsc
from capsc.frontends.data import Preprocess
from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.ops import QLookUp, QNormalize, QToFloat, op_of
from support import shared
from support.floats import labels, model_of, run_float, run_integer
from support.graphs import only

pytestmark = pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")
RNG = np.random.default_rng(0)
MEANS, DEVIATIONS = np.array([21, 101325, 0.4]), np.array([5, 900, 0.02])
READINGS = RNG.normal(MEANS, DEVIATIONS, (300, 1, 3)).astype(np.float32)
FRAMES = RNG.integers(0, 256, (40, 1, 3, 8, 8)).astype(np.float32)
IMAGENET = "(x/255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]"


@pytest.fixture(autouse=True)
def reseeded():
    """So that no test's numbers depend on which tests ran before it."""
    RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state


def camera(pad=1):
    return model_of(
        f"m (float[1,3,8,8] x) => (float[1,4,?,?] y) {{ y = Conv<pads={[pad] * 4}>(x, w) }}",
        w=(4, 3, 3, 3),
    )


def sensor(body="c = Sub(x, m) z = Div(c, d) y = MatMul(z, w)", w=(3, 8)):
    return model_of(f"m (float[1,3] x) => (float[1,8] y) {{ {body} }}", m=MEANS, d=DEVIATIONS, w=w)


def detector():
    return model_of(
        """m (float[1,3,8,8] x) => (float[1,7,8,8] y) {
            b = Conv(x, wb) u = Sigmoid(b) boxes = Mul(u, side)
            s = Conv(x, ws) scores = Sigmoid(s)
            y = Concat<axis=1>(boxes, scores) }""",
        wb=(4, 3, 1, 1),
        ws=(3, 3, 1, 1),
        side=64000.0,
    )


def integer_of(build):
    return ir.from_proto(onnx.load_from_string(build.files["onnx/integer.onnx"]))


def worst_db(build, proto, x, preprocess="x"):
    """Of any channel of any output, about its mean."""
    feeds = x if isinstance(x, dict) else {"x": x}
    inputs = {name: Preprocess(preprocess)(x).astype(np.float32) for name, x in feeds.items()}
    ratios = []
    for got, y in zip(run_integer(integer_of(build), feeds), run_float(proto, inputs), strict=True):
        others = tuple(axis for axis in range(y.ndim) if axis != 2)
        y = y.astype(np.float64)
        ratios += [*np.square(y - y.mean(0)).sum(others) / np.square(got - y).sum(others)]
    return 10 * np.log10(min(ratios))


@pytest.mark.parametrize("kind", ["uint8", "int16", "float32"])
@pytest.mark.parametrize(
    "preprocess",
    [
        "x/255",
        "x/127.5 - 1",
        IMAGENET,
        "1 - x/255",
        "(x/255)**2.2",
        "(x/255)**[0.5, 1, 2] - [0.6, 0.5, 0.3]",
        "x / (x + [90, 100, 110])",
        "2**(x/128) + 50/(x + 50)",
        "(x/255 + 1)**(x/[255, 300, 400])",
    ],
)
def test_the_build_does_any_preprocessing(kind, preprocess):
    build = capsc.compile(
        camera(), "host", calib=FRAMES, preprocess=preprocess, input_type=kind, output_type="int16"
    )
    port = build.inputs[0]
    assert (port["type"], port["scale"], port["zero_point"], port["size"]) == (kind, 1, 0, 192)
    assert worst_db(build, camera(), FRAMES, preprocess) > 30


@pytest.mark.parametrize(("pad", "preprocess"), [(1, "x/255"), (0, IMAGENET), (0, "x/127.5-1")])
@pytest.mark.parametrize("quant", ["affine", "pow2"])
def test_a_camera_frame_loses_nothing(pad, preprocess, quant):
    options = {"preprocess": preprocess, "input_type": "uint8", "quant": quant}
    build = capsc.compile(camera(pad), "host", calib=FRAMES, **options)
    assert only(integer_of(build), QLookUp).channels.tolist() == [list(range(-128, 128))]
    assert worst_db(build, camera(pad), FRAMES, preprocess) > 25


def test_a_conversion_that_changes_nothing_is_no_layer():
    options = {"preprocess": "x/128", "input_type": "int8", "output_type": "int16"}
    build = capsc.compile(camera(), "host", calib=FRAMES - 128, **options)
    assert labels(integer_of(build)) == ["Conv"]
    assert worst_db(build, camera(), FRAMES - 128, "x/128") > 38


def test_lists_follow_the_channels_of_the_stored_data_into_a_flat_input():
    proto = model_of("m (float[1,48] x) => (float[1,4] y) { y = MatMul(x, w) }", w=(48, 4))
    frames = RNG.integers(0, 256, (64, 4, 4, 3))
    build = capsc.compile(proto, "host", calib=frames, preprocess=IMAGENET, input_type="uint8")
    (got,) = run_integer(integer_of(build), {"x": frames.reshape(-1, 1, 48)})
    x = Preprocess(IMAGENET)(frames).reshape(-1, 1, 48).astype(np.float32)
    (wanted,) = run_float(proto, {"x": x})
    assert np.std(got - wanted) < 0.02 * np.std(wanted)


@pytest.mark.parametrize(
    "proto",
    [
        sensor(),
        sensor("y = MatMul(x, w)", RNG.normal(size=(3, 8)) / DEVIATIONS[:, None]),
        sensor("c = Sub(x, m) z = Div(c, d) t = Tanh(z) y = MatMul(t, w)"),
    ],
    ids=["own scaling", "scaling in the weights", "scaling before a function"],
)
def test_each_raw_feature_keeps_its_precision(proto):
    build = capsc.compile(
        proto, "host", calib=READINGS, input_type="float32", output_type="float32"
    )
    unseen = RNG.normal(MEANS, DEVIATIONS, (200, 1, 3)).astype(np.float32)
    assert worst_db(build, proto, unseen) > 30
    assert len(only(integer_of(build), QNormalize).channels) == 3


def test_a_feature_that_never_varied_still_has_room():
    calib = READINGS.copy()
    calib[..., 0] = 21
    proto = sensor("y = MatMul(x, w)", RNG.normal(size=(3, 8)) / DEVIATIONS[:, None])
    build = capsc.compile(proto, "host", calib=calib, input_type="float32", output_type="float32")
    calib[..., 0] += RNG.uniform(-3, 3, (300, 1))
    assert worst_db(build, proto, calib) > 30


def test_several_inputs_and_outputs():
    proto = model_of(
        """m (float[1,2] a, float[1,1] b) => (float[1,4] y, float[1,4] z) {
            x = Concat<axis=1>(a, b) y = MatMul(x, w) r = Relu(y) z = Mul(r, k) }""",
        w=RNG.normal(size=(3, 4)) / DEVIATIONS[:, None],
        k=[1, 100, 0.01, -5],
    )
    centred = (READINGS - MEANS).astype(np.float32)
    feeds = {"a": centred[..., :2], "b": centred[..., 2:]}
    build = capsc.compile(proto, "host", calib=feeds, input_type="float32", output_type="float32")
    assert [port["name"] for port in build.inputs + build.outputs] == ["a", "b", "y", "z"]
    assert worst_db(build, proto, feeds) > 28


def test_scores_keep_their_precision_beside_boxes():
    x = FRAMES / 128 - 1
    build = capsc.compile(detector(), "host", calib=x, output_type="float32")
    assert worst_db(build, detector(), x) > 35
    assert "Mul" not in labels(integer_of(build))


def test_each_regression_target_keeps_its_precision():
    proto = model_of(
        "m (float[1,3] x) => (float[1,3] y) { y = Gemm(x, w, b) }",
        w=RNG.normal(size=(3, 3)) * [5, 3, 0.002],
        b=MEANS,
    )
    x = RNG.uniform(-1, 1, (200, 1, 3)).astype(np.float32)
    assert worst_db(capsc.compile(proto, "host", calib=x, output_type="float32"), proto, x) > 35


@pytest.mark.parametrize("kind", ["int16", "float32"])
def test_an_index_is_itself(kind):
    proto = model_of("m (float[1,5] x) => (int64[1,1] y) { y = ArgMax<axis=1>(x) }")
    x = np.eye(5, dtype=np.float32)[:, None]
    build = capsc.compile(proto, "host", calib=x, output_type=kind)
    assert [build.outputs[0][key] for key in ("scale", "zero_point", "kind")] == [1, 0, "index"]
    assert run_integer(integer_of(build), {"x": x})[0].ravel().tolist() == list(range(5))


def test_real_numbers_in_an_integer_port_get_a_scale():
    x = FRAMES / 100 - 1
    for kind in ("int8", "uint8", "int16"):
        build = capsc.compile(camera(), "host", calib=x, input_type=kind, output_type="int16")
        assert build.inputs[0]["scale"] < 0.011
        assert worst_db(build, camera(), x) > 35


def test_integers_that_do_not_fit_are_scaled_with_a_warning():
    with pytest.warns(CapscWarning, match="--input-type uint8 takes them as they are"):
        build = capsc.compile(camera(), "host", calib=FRAMES, preprocess="x/255", input_type="int8")
    assert worst_db(build, camera(), FRAMES, "x/255") > 30


@pytest.mark.parametrize(
    ("proto", "x", "preprocess", "kind"),
    [
        (camera(), FRAMES, IMAGENET, "uint8"),
        (camera(), FRAMES, "(x/255)**2", "float32"),
        (sensor(), READINGS, None, "float32"),
        (detector(), FRAMES, "x/128 - 1", "int16"),
    ],
)
def test_a_converted_model_needs_no_data(proto, x, preprocess, kind):
    converted = capsc.convert(proto, calib=x, preprocess=preprocess)
    with pytest.warns(CapscWarning, match="ranges that are stored"):
        build = capsc.compile(
            converted, "host", preprocess=preprocess, input_type=kind, output_type="float32"
        )
    assert (build.inputs[0]["scale"], build.inputs[0]["zero_point"]) == (1, 0)
    assert worst_db(build, proto, x, preprocess or "x") > 30


def test_with_no_data_a_uint8_input_is_taken_to_be_pixels():
    with pytest.warns(CapscWarning, match="guessed"):
        build = capsc.compile(camera(), "host", preprocess="x/255", input_type="uint8")
    assert (build.inputs[0]["scale"], build.inputs[0]["zero_point"]) == (1, 0)
    assert worst_db(build, camera(), FRAMES, "x/255") > 20


@pytest.mark.parametrize("preprocess", [None, "x/127.5 - 1"])
def test_a_quantized_source_keeps_its_integers(preprocess):
    path = shared("field/person_detect.tflite")
    plain = capsc.compile(path, "host")
    typed = capsc.compile(
        path, "host", preprocess=preprocess, input_type="uint8", output_type="float32"
    )
    source, port = plain.inputs[0], typed.inputs[0]
    wanted = (1, 0) if preprocess else (source["scale"], source["zero_point"] + 128)
    assert (port["scale"], port["zero_point"]) == wanted
    ops = [op_of(node) for node in integer_of(typed).graph]
    (table,), (to_float,) = ([op for op in ops if type(op) is kind] for kind in (QLookUp, QToFloat))
    assert table.channels.tolist() == [list(range(-128, 128))]
    levels, output = np.arange(-128, 128).astype(np.int8)[None], plain.outputs[0]
    real = (levels.astype(float) - output["zero_point"]) * output["scale"]
    np.testing.assert_allclose(to_float.run(levels), real, rtol=1e-6)


def test_the_float_graph_of_a_typed_build_is_refused():
    build = capsc.compile(camera(), "host", calib=FRAMES, input_type="uint8")
    with pytest.raises(CapscError, match="belongs to a compiled model"):
        capsc.compile(onnx.load_from_string(build.files["onnx/float.onnx"]), "host", calib=FRAMES)
