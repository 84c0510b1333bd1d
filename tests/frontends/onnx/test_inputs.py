"""--shape, --constant, and sizes that come from the calibration data."""

import numpy as np
import onnx
import pytest
from click.testing import CliRunner
from PIL import Image

import capsc
from capsc.compiler.cli.commands import main
from capsc.frontends import ImportOptions, load_model
from capsc.frontends.data.sizes import completed
from capsc.ir.errors import CapscError, CapscWarning, UsageError
from capsc.ir.graph import shape_of
from capsc.ir.ops import to_proto
from capsc.ir.session import Session
from support import shared
from support.graphs import op_types, parse

pytestmark = pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")

BRANCHING = """g (float[?, ?] x, int64 rate) => (float[] y) <int64 fast = {16000}> {
    c = Equal(rate, fast)
    y = If(c) <then_branch = a () => (float[] p) { p = Relu(x) },
               else_branch = b () => (float[] q) { q = Tanh(x) }> }"""


def input_shapes(model):
    return {value.name: shape_of(value) for value in model.graph.inputs}


@pytest.mark.parametrize(("rate", "op"), [(16000, "Relu"), (8000, "Tanh")])
def test_a_constant_input_chooses_a_branch(rate, op):
    options = ImportOptions(shapes={"x": (1, 6)}, constants={"rate": rate})
    model = load_model(parse(BRANCHING), options)
    assert input_shapes(model) == {"x": (1, 6)}
    assert op_types(model) == [op]


@pytest.mark.parametrize("content", [2, [2, 2, 2]])
def test_a_constant_is_one_number_or_one_for_each_element(content):
    source = parse("g (float[N, 3] x, float[N, 3] k) => (float[] y) { y = Mul(x, k) }")
    model = load_model(source, ImportOptions(constants={"k": content}))
    assert Session(to_proto(model))({"x": np.ones((1, 3), "f")})["y"].tolist() == [[2, 2, 2]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--shape 'x=1,N'"),
        ({"shapes": {"z": (1, 6)}}, r"not an input of the model.\nIts inputs are \['x', 'rate'\]"),
        ({"shapes": {"x": (6,)}}, r"the model has \[\?, \?\]"),
        ({"shapes": {"x": (1, 6)}, "constants": {"rate": 0.5}}, "its type, int64"),
        ({"shapes": {"x": (1, 6)}, "constants": {"rate": [1, 2]}}, r"its shape, \[\]"),
    ],
)
def test_wrong_shapes_and_constants_are_refused(options, message):
    with pytest.raises(CapscError, match=message):
        load_model(parse(BRANCHING), ImportOptions(**options))


def test_a_size_holds_for_every_axis_of_its_name():
    source = parse("g (float[N, T] a, float[N, T] b) => (float[] y) { y = Add(a, b) }")
    model = load_model(source, ImportOptions(shapes={"b": (1, 5)}))
    assert input_shapes(model) == {"a": (1, 5), "b": (1, 5)}


@pytest.mark.parametrize(
    ("stored", "sizes", "shape"),
    [
        ((9, 576), (1, None), (1, 576)),
        ((9, 1, 576), (1, None), (1, 576)),
        ((9, 20, 30, 3), (1, 3, None, None), (1, 3, 20, 30)),
        ((9, 3, 20, 30), (1, 3, None, None), (1, 3, 20, 30)),
        ((9, 20, 30), (1, None, None, 1), (1, 20, 30, 1)),
        ((9, 60), (1, None, 3), (1, 20, 3)),
        ((9, 1, 3), (1, None, 3), (1, 1, 3)),
        ((9, 20, 3), (None, 1, 3), (20, 1, 3)),
        ((100, 3), (1, None, 3), None),
        ((9, 600), (1, None, None), None),
        ((9, 20, 4), (1, None, 3), None),
    ],
)
def test_stored_samples_complete_a_shape(stored, sizes, shape):
    assert completed(stored, sizes) == shape


@pytest.mark.parametrize(
    ("name", "options"),
    [("silero_vad", {"shapes": {"input": (1, 576)}, "constants": {"sr": 16000}}), ("gtcrn", {})],
)
def test_streaming_models_load_with_their_state_as_inputs(name, options):
    source = onnx.load(shared(f"field/{name}.onnx"))
    with pytest.warns(CapscWarning, match="--state"):
        model = load_model(source, ImportOptions(**options))
    rng = np.random.default_rng(0)
    feeds = {k: rng.normal(0, 0.2, shape).astype("f") for k, shape in input_shapes(model).items()}
    expected = Session(source)(
        feeds | {k: np.array(v) for k, v in options.get("constants", {}).items()}
    )
    for output, actual in Session(to_proto(model))(feeds).items():
        np.testing.assert_allclose(actual, expected[output], 1e-3, 1e-4, strict=True)
    assert {"GRU", "LSTM"} & set(op_types(model))


def converted_shape(proto):
    return [dim.dim_value for dim in proto.graph.input[0].type.tensor_type.shape.dim]


def test_the_flags_reach_the_importer(tmp_path):
    onnx.save(parse(BRANCHING), tmp_path / "in.onnx")
    command = ["convert", str(tmp_path / "in.onnx"), "-o", str(tmp_path / "out.onnx")]
    run = CliRunner().invoke
    assert run(main, [*command, "--shape", "x=1,6", "--constant", "rate=16000"]).exit_code == 0
    assert converted_shape(onnx.load(tmp_path / "out.onnx")) == [1, 6]
    for flag in ("--shape=x=1,six", "--shape=x=1,0", "--shape=1,6", "--constant=rate="):
        assert run(main, [*command, flag]).exit_code == 2


def test_python_takes_the_flags_own_spellings_and_checks_their_values():
    proto = capsc.convert(parse(BRANCHING), shape={"x": [1, 4]}, constant={"rate": 1})
    assert converted_shape(proto) == [1, 4]
    for wrong in ({"shapes": (1, 4)}, {"shapes": {"x": "1,4"}}, {"constants": {"rate": "high"}}):
        with pytest.raises(UsageError):
            capsc.convert(parse(BRANCHING), **wrong)


def test_free_sizes_come_from_arrays_and_from_images(tmp_path):
    source = parse("g (float[N, 3, H, W] x) => (float[] y) { y = Relu(x) }")
    pixels = np.random.default_rng(0).integers(256, size=(2, 4, 5, 3), dtype=np.uint8)
    Image.fromarray(pixels[0]).save(tmp_path / "one.png")
    for calib in (pixels, tmp_path):
        assert converted_shape(capsc.convert(source, calib=calib)) == [1, 3, 4, 5]


def test_a_first_axis_that_is_named_as_time_takes_its_size_from_the_data():
    source = parse("""g (float[seq_len, 1, 2] x) => (float[] y)
        <float[1, 1, 2] w = {1, 2}, float[1, 1, 1] r = {0.5}>
        { y = RNN<hidden_size=1>(x, w, r) }""")
    calib = np.random.default_rng(0).normal(size=(4, 6, 2))
    assert converted_shape(capsc.convert(source, calib=calib)) == [6, 1, 2]
