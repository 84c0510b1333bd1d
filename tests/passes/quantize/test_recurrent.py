"""LSTM, GRU and RNN nodes through the compiler, against onnxruntime's own kernels."""

import numpy as np
import pytest

from capsc.compiler import pipeline
from capsc.frontends import ImportOptions, load_model
from capsc.ir.builder import qparams
from capsc.ir.data import InMemory
from capsc.ir.errors import CapscError
from capsc.ir.ops import QRecurrent, to_proto
from capsc.ir.ops.recurrence import CELL_CLIP_KEY, STATE_QPARAMS_KEY
from capsc.ir.plan import layers_of
from capsc.ir.quantization import stored_ranges, weight_scales_of
from capsc.passes.quantize import quantize
from capsc.passes.simplify import simplify
from support import floats, shared
from support.recurrent import model


def constants(*shape):
    return np.random.default_rng(1).uniform(-1.5, 1.5, shape)


BOTH = {"direction": "bidirectional"}
CASES = {
    "lstm": model("LSTM"),
    "gru": model("GRU", steps=17),
    "gru linear before reset": model("GRU", steps=8, linear_before_reset=1),
    "rnn": model("RNN", gain=0.3),
    "reverse": model("GRU", direction="reverse", batch=2),
    "bidirectional": model("LSTM", batch=3, **BOTH),
    "one step of a batch": model("GRU", steps=1, batch=33, given={"h0": None}),
    "only the last cell": model("LSTM", outputs="c"),
    "only the last hidden state": model("GRU", outputs="h", **BOTH),
    "computed states": model("LSTM", given={"h0": None, "c0": None}, **BOTH),
    "a constant and a computed state": model("LSTM", given={"h0": constants(1, 1, 5), "c0": None}),
    "a state beyond tanh": model("GRU", given={"h0": 3 * constants(1, 1, 5)}),
    "equal lengths": model("GRU", batch=2, given={"lengths": [4, 4]}, **BOTH),
    "unequal lengths": model("LSTM", batch=3, given={"lengths": [6, 1, 4], "h0": None}, **BOTH),
    "peepholes": model("LSTM", given={"p": constants(2, 15)}, **BOTH),
    "clip": model("LSTM", clip=0.7),
    "clip in a gru": model("GRU", clip=0.7, linear_before_reset=1),
    "input_forget": model("LSTM", input_forget=1),
    "hard sigmoid": model(
        "GRU", activations=["HardSigmoid", "Tanh"], activation_alpha=[1 / 6], activation_beta=[0.5]
    ),
    "relu rnn": model("RNN", activations=["Relu", "Tanh"], **BOTH),
    "relu lstm": model("LSTM", activations=["Sigmoid", "Relu", "Relu"]),
    "relu gru": model("GRU", activations=["Sigmoid", "Relu"], linear_before_reset=1),
    "scaled tanh and affine": model(
        "LSTM",
        activations=["Sigmoid", "ScaledTanh", "Affine"],
        activation_alpha=[1.7, 0.5],
        activation_beta=[0.6, 0.1],
    ),
    "large weights": model("GRU", steps=2, gain=3),
    "small weights": model("LSTM", gain=0.02),
}


@pytest.mark.parametrize("name", CASES)
def test_the_lowered_graph_computes_what_onnxruntime_does(name):
    proto, feeds = CASES[name], floats.noise(CASES[name], 3)
    simplify(lowered := load_model(proto))
    assert not {"LSTM", "GRU", "RNN"} & {node.op_type for node in lowered.graph}
    got, wanted = (floats.run_float(each, feeds) for each in (to_proto(lowered), proto))
    for ours, theirs in zip(got, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_integer_graph_follows_float(name):
    floats.assert_follows(CASES[name], 33)


def recurrences(integer):
    return [layer for layer in layers_of(integer.graph) if isinstance(layer.op, QRecurrent)]


def test_a_last_state_has_the_parameters_of_the_initial_one():
    (layer,) = recurrences(floats.assert_follows(model("LSTM", given={"h0": None, "c0": None})))
    assert list(map(qparams, layer.inputs[1:])) == list(map(qparams, layer.outputs[1:]))
    assert {qparams(value).bits for value in layer.outputs} == {16}


@pytest.mark.parametrize("cell", ["LSTM", "GRU"])
def test_the_error_does_not_grow_over_10000_steps(cell):
    """The gates keep the state for hundreds of steps, where any bias in rounding adds up."""
    units, rows = 8, {"LSTM": 4, "GRU": 3}[cell]
    bias = np.zeros((2, rows, units))
    bias[0, 2 if cell == "LSTM" else 0] = np.linspace(2, 6, units)
    bias[0, 0] -= 2 * (cell == "LSTM")
    settings = {"units": units, "gain": 0.2, "given": {"b": bias.reshape(1, -1)}, "outputs": "y"}
    proto = model(cell, steps=10_000, **settings)
    feeds = floats.noise(proto, 1)
    pipeline.prepare(lowered := load_model(proto), InMemory(feeds))
    integer = quantize(lowered, stored_ranges(lowered))
    (got,), (wanted,) = floats.run_integer(integer, feeds), floats.run_float(proto, feeds)
    errors = np.square(got - wanted).reshape(10, -1).mean(1)
    assert errors[-1] < 1.25 * errors[0] and floats.decibels(got, wanted) > 30


def test_a_converted_model_opens_again():
    proto = CASES["peepholes"]
    pipeline.prepare(lowered := load_model(proto), InMemory(floats.noise(proto)))
    floats.assert_follows(to_proto(lowered), 33)
    damaged = to_proto(lowered)
    node = next(node for node in damaged.graph.node if node.op_type == "Recurrence")
    next(a for a in node.attribute if a.name == "batch").i = 7
    with pytest.raises(CapscError, match="damaged"):
        load_model(damaged)


@pytest.mark.parametrize(
    ("proto", "cause"),
    [
        (model("RNN", activations=["Softsign"]), "its activation is 'Softsign'"),
        (model("GRU", activations=["Tanh", "Tanh"]), "its gates must use Sigmoid or HardSigmoid"),
        (model("GRU", batch=2, given={"lengths": [0, 3]}), "lengths must be from 1 to 6"),
    ],
)
def test_what_has_no_kernel_is_refused(proto, cause):
    with pytest.raises(CapscError, match=f"layer.*{cause}"):
        floats.compiled(load_model(proto), floats.noise(proto))


def with_metadata(key, text):
    proto = model("LSTM", given={"b": np.ones((1, 40))}, outputs="c")
    proto.graph.node[-1].metadata_props.add(key=key, value=text)
    return proto


def test_a_cell_clip_bounds_the_cell_state():
    proto = with_metadata(CELL_CLIP_KEY, "0.75")
    feeds = floats.noise(proto)
    (got,) = floats.run_integer(floats.compiled(load_model(proto), feeds), feeds)
    assert floats.run_float(proto, feeds)[0].max() > 2
    assert got.max() == pytest.approx(0.75, abs=0.01)


@pytest.mark.parametrize(
    ("key", "text"),
    [(CELL_CLIP_KEY, "nan"), (STATE_QPARAMS_KEY, "[1"), (STATE_QPARAMS_KEY, "[[0], [1]]")],
)
def test_damaged_metadata_is_refused(key, text):
    with pytest.raises(CapscError, match="metadata is damaged"):
        simplify(load_model(with_metadata(key, text)))


def test_an_int8_tflite_lstm_keeps_its_weights_and_its_hidden_state():
    source = load_model(shared("field/lstm_mnist_int8.tflite"), ImportOptions(stateless=True))
    (node,) = (node for node in source.graph if node.op_type == "LSTM")
    weights = node.inputs[2].const_value.numpy()[0] / weight_scales_of(node.inputs[2])[:, None]
    x = np.load(shared("field/lstm_mnist_int8.npz"))["x"][:2, None]
    integer = floats.compiled(source, {source.graph.inputs[0].name: x})
    (layer,) = recurrences(integer)
    np.testing.assert_array_equal(layer.op.weights, np.rint(weights))
    assert layer.op.bits == 8 and floats.labels(integer) == ["Conv", "LSTM", "Dense", "Softmax"]
