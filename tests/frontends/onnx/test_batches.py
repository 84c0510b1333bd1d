"""Fixed batches on any axis, and recurrent nodes, whose batch is not first."""

import itertools

import numpy as np
import onnx
import pytest

from capsc.frontends import ImportOptions, load_model
from capsc.ir.errors import CapscError
from capsc.ir.graph import shape_of
from capsc.ir.ops import to_proto
from capsc.ir.session import Session
from support import shared
from support.graphs import op_types, parse
from support.sketch import Sketch

pytestmark = pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")

STEPS, FEATURES, UNITS = 5, 3, 4
GATES = {"RNN": 1, "GRU": 3, "LSTM": 4}


def recurrent(op, batch, outputs, layout=0):
    """Two directions, full lengths and a learnt initial state, which the batch repeats."""
    rng, rows = np.random.default_rng(0), GATES[op] * UNITS
    size = batch if isinstance(batch, int) else 1
    start = np.repeat(rng.normal(size=(2, 1, UNITS)).astype("f"), size, 1)
    arrays = {
        "w": rng.normal(size=(2, rows, FEATURES)).astype("f"),
        "r": rng.normal(size=(2, rows, UNITS)).astype("f"),
        "lengths": np.full(size, STEPS, np.int32),
        "start": start.swapaxes(0, layout),
    }
    node = onnx.helper.make_node(
        op,
        ["x", "w", "r", "", "lengths", "start"],
        outputs,
        hidden_size=UNITS,
        direction="bidirectional",
        layout=layout,
    )
    shape = [batch, STEPS, FEATURES] if layout else [STEPS, batch, FEATURES]
    graph = onnx.helper.make_graph(
        [node],
        "g",
        [onnx.helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, shape)],
        [onnx.ValueInfoProto(name=name) for name in outputs if name],
        [onnx.numpy_helper.from_array(array, name) for name, array in arrays.items()],
    )
    opsets = [onnx.helper.make_opsetid("", 17)]
    return onnx.helper.make_model(graph, opset_imports=opsets, ir_version=10)


@pytest.mark.parametrize(
    ("op", "batch", "outputs", "layout"),
    [
        *itertools.product(GATES, [1, 3], [["y"], ["", "h"]], [0, 1]),
        ("LSTM", STEPS, ["y", "", "c"], 0),
        ("LSTM", 2, ["", "", "c"], 1),
        ("GRU", "batch_size", ["y", "h"], 0),
    ],
)
def test_a_recurrent_node_stays_whole_and_loses_its_batch(op, batch, outputs, layout):
    model = load_model(recurrent(op, batch, outputs, layout))
    assert op_types(model) == [op]
    x = np.random.default_rng(1).normal(size=(STEPS, 1, FEATURES)).astype("f")
    actual = Session(to_proto(model))({"x": x.swapaxes(0, layout)})
    for name, expected in Session(recurrent(op, 1, outputs))({"x": x}).items():
        wanted = np.moveaxis(expected, -2, 0) if layout else expected
        np.testing.assert_allclose(actual[name], wanted, atol=1e-5, strict=True)


def test_routing_that_merges_its_batch_with_other_axes_is_reduced_and_fused():
    source = onnx.load(shared("field/batch_of_two.onnx"))
    model = load_model(source)
    assert "DynamicRouting" in op_types(model)
    x = np.random.default_rng(0).random((2, 1, 28, 28), np.float32)
    actual = Session(to_proto(model))({"image": x[1:]})["scores"]
    np.testing.assert_allclose(actual, Session(source)({"image": x})["scores"][1:], atol=1e-4)


def test_a_free_batch_that_a_bare_squeeze_would_remove_is_traced_as_two():
    text = """g (float[N, 3, 1, 2] x) => (float[] y)
        { s = Squeeze(x)  y = Transpose<perm=[0, 2, 1]>(s) }"""
    x = np.arange(6, dtype="f").reshape(1, 3, 1, 2)
    y = Session(to_proto(load_model(parse(text))))({"x": x})["y"]
    np.testing.assert_array_equal(y, x[:, :, 0].swapaxes(1, 2), strict=True)


def test_an_output_may_keep_the_batch_on_a_later_axis():
    text = """g (float[2, 1] x) => (float[] y) <float[1, 3] w = {1, 2, 3}>
        { m = MatMul(x, w)  y = Transpose(m) }"""
    assert shape_of(load_model(parse(text)).graph.outputs[0]) == (3, 1)


def test_where_only_a_decoder_keeps_the_batch_the_refusal_gives_the_other_output():
    source = parse("""g (float[2, 1] x) => (float[] scores, float[] picture)
        <float[2, 1] b = {1, 2}> { scores = Tanh(x)  picture = Add(scores, b) }""")
    with pytest.raises(CapscError, match=r"(?s)fixed batch of 2.*\(Add\).*--output 'scores'"):
        load_model(source)
    assert shape_of(load_model(source, ImportOptions(("scores",))).graph.outputs[0]) == (1, 1)


def test_rows_that_the_output_joins_are_not_a_batch():
    text = """g (float[2, 1] x) => (float[] y) <float[1, 3] w = {1, 2, 3}>
        { m = MatMul(x, w)  y = Flatten<axis=0>(m) }"""
    assert shape_of(load_model(parse(text)).graph.outputs[0]) == (1, 6)


def sample_by_sample(op, order):
    """A loop over a batch of 3, unrolled, as `tf.map_fn` or a Python `for` leaves it."""
    s = Sketch(17)
    weights = s.random("ij", (4, 5), 1)
    s.nodes.append(onnx.helper.make_node("Split", ["x"], ["x0", "x1", "x2"]))
    take = {
        "Gather": lambda k: s("Gather", "x", k),
        "Slice": lambda k: s("Slice", "x", [k], [k + 1], [0]),
        "Split": lambda k: f"x{k}",
    }[op]
    rows = [s("Reshape", s("MatMul", take(k), weights), [1, 2, 5]) for k in order]
    return s.model({"x": (3, 2, 4)}, {"y": s("Tanh", s("Concat", *rows, axis=0))})


@pytest.mark.parametrize("op", ["Gather", "Slice", "Split"])
def test_a_loop_over_the_batch_is_kept_once(op):
    source = sample_by_sample(op, [0, 1, 2])
    model = load_model(source)
    assert op_types(model).count("MatMul") == 1
    x = np.random.default_rng(0).random((3, 2, 4), np.float32)
    actual = Session(to_proto(model))({"x": x[1:2]})["y"]
    np.testing.assert_allclose(actual, Session(source)({"x": x})["y"][1:2], atol=1e-5, strict=True)


def test_a_loop_that_reorders_the_batch_is_refused_where_it_joins_the_samples():
    with pytest.raises(CapscError, match=r"fixed batch of 3.*\(Concat\)"):
        load_model(sample_by_sample("Gather", [2, 1, 0]))
