"""Recurrent layers, state, fixed batches and the causes of failures, in both versions of Keras."""

import numpy as np
import pytest

from capsc.ir.errors import CapscError
from capsc.ir.graph import shape_of
from capsc.ir.ops import to_proto
from capsc.ir.session import Session
from capsc.ir.state import states_of
from capsc.passes.naming import name_layers
from capsc.passes.simplify import simplify
from support import shared
from support.keras import assert_computes, imported, library, names, op_types, randomized

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore:You are saving", "error::capsc.ir.errors.CapscWarning"
)


@pytest.fixture(params=["keras", "tf_keras"])
def keras(request):
    return library(request.param)


def recurrent_ops(model):
    return sorted(op for op in op_types(model) if op in ("GRU", "LSTM", "RNN"))


def save(keras, source, folder):
    """As a SavedModel, with the model's own size of batch."""
    if hasattr(keras, "ops"):
        spec = library("tensorflow").TensorSpec(source.input_shape)
        source.export(str(folder), input_signature=[spec])
    else:
        source.save(str(folder))


def with_state(source, **given):
    model = imported(source, **given)
    return model, {x.name: y.name for x, y in states_of(model.graph)}


def test_every_form_of_layer_is_one_node_for_each_direction(keras):
    layers = keras.layers
    x, start = keras.Input((5, 3), name="x"), keras.Input((4,), name="start")
    y, h, c = layers.LSTM(4, return_sequences=True, return_state=True, unroll=True)(
        x, initial_state=[start, start * 2]
    )
    y = layers.Bidirectional(layers.GRU(3, return_sequences=True, dropout=0.5))(y)
    y = layers.GRU(
        4,
        reset_after=False,
        recurrent_activation="hard_sigmoid",
        go_backwards=True,
        return_sequences=True,
    )(y, initial_state=h)
    ends = [
        layers.SimpleRNN(2, "relu", use_bias=False)(y),
        layers.Bidirectional(layers.LSTM(2), merge_mode="sum")(y),
        layers.RNN(layers.SimpleRNNCell(2, activation=None))(y),
    ]
    source = randomized(keras.Model([x, start], [*ends, c]))
    model = imported(source)
    assert recurrent_ops(model) == ["GRU"] * 3 + ["LSTM"] * 3 + ["RNN"] * 2
    assert_computes(model, source)


@pytest.mark.parametrize("file", [None, "model.keras", "model.h5"])
def test_a_stateful_layer_reads_an_input_and_writes_an_output(keras, file, tmp_path):
    layers = keras.layers
    x = keras.Input((2, 3), batch_size=2, name="x")
    y = layers.LSTM(4, stateful=True, return_sequences=True, name="stock")(x)
    y = layers.GRU(2, activation="elu", stateful=True, unroll=True, name="traced")(y)
    source = randomized(keras.Model(x, y))
    if file:
        source.save(tmp_path / file)
    model, state = with_state(tmp_path / file if file else source)
    assert list(state) == ["stock.state", "stock.state_2", "traced.state"]
    run = Session(to_proto(model))
    feeds = {value.name: np.zeros(shape_of(value), "f") for value in model.graph.inputs}
    for frames in np.random.default_rng(0).normal(size=(3, 2, 2, 3)).astype("f"):
        results = run(feeds | {"x": frames[:1]})
        np.testing.assert_allclose(results["traced"], source(frames)[:1], atol=1e-5)
        feeds = {name: results[output] for name, output in state.items()}


def test_a_model_that_is_cut_keeps_the_state_that_it_still_reads():
    keras = library("keras")
    x = keras.Input((2, 3), batch_size=1, name="x")
    y = keras.layers.GRU(2, stateful=True, return_sequences=True, name="first")(x)
    source = keras.Model(x, keras.layers.GRU(2, stateful=True)(y))
    model, state = with_state(source, outputs=("first",))
    assert state == {"first.state": "first.state.next"}
    assert names(model.graph.outputs) == ["first", "first.state.next"]


@pytest.mark.parametrize("is_read", [True, False])
def test_another_variable_may_be_assigned_only_if_no_output_needs_it(keras, is_read):
    class Smooth(keras.layers.Layer):
        def build(self, shape):
            self.mean = self.add_weight(name="mean", shape=(1, 3), trainable=False)

        def call(self, x):
            y = x + self.mean if is_read else x * 2
            self.mean.assign(y)
            return y

    x = keras.Input((3,), batch_size=1)
    source = keras.Model(x, Smooth()(x))
    if is_read:
        with pytest.raises(CapscError, match=r"keeps state in the variable '.*mean"):
            imported(source)
    else:
        assert_computes(imported(source), source)


@pytest.mark.parametrize("stateful", [True, False])
def test_a_saved_model_is_right_or_is_refused_for_its_state(keras, stateful, tmp_path):
    x = keras.Input((3, 2), batch_size=1, name="x")
    source = randomized(keras.Model(x, keras.layers.GRU(2, stateful=stateful)(x)))
    save(keras, source, tmp_path)
    if stateful:
        with pytest.raises(CapscError, match="keeps state in the variable"):
            imported(tmp_path)
    else:
        assert_computes(imported(tmp_path), source)


@pytest.mark.parametrize("form", ["live", "saved"])
def test_a_bare_squeeze_keeps_its_batch_until_that_is_reduced(keras, form, tmp_path):
    tf = library("tensorflow")

    class Squeezing(keras.layers.Layer):
        def call(self, x):
            return tf.nn.softmax(tf.squeeze(tf.transpose(x, [1, 0, 2, 3])), axis=-1)[:, :, 1:]

    x = keras.Input((3, 1, 4), batch_size=2, name="x")
    source = keras.Model(x, Squeezing(name="y")(keras.layers.Dense(4)(x)))
    if form == "saved":
        save(keras, source, tmp_path)
    model = imported(source if form == "live" else tmp_path)
    assert_computes(model, lambda x: source(np.repeat(x, 2, axis=0))[:, :1])


def test_a_failure_names_the_layer_the_line_and_the_reason(keras):
    class Fragile(keras.layers.Layer):
        gains = (2,)

        def call(self, x):
            return x * self.gains[0]

    x = keras.Input((3,))
    source = keras.Model(x, Fragile(name="culprit")(x))
    place = r"in layer 'culprit' \(Fragile\), at line \d+ of .*test_recurrent.py \(`return x \*"
    for gains, message in ((), f"{place}.*: IndexError: tuple index"), ({}, "KeyError: 0"):
        Fragile.gains = gains
        with pytest.raises(CapscError, match=message):
            imported(source)


def test_a_lambda_that_was_saved_with_a_mask_argument_loads():
    library("keras")
    path = shared("field/inputs/old_lambda.h5")
    model = imported(path, custom_objects=path.with_suffix(".py"))
    assert shape_of(model.graph.outputs[0]) == (1, 10)


def test_layers_keep_their_keras_names(keras):
    layers = keras.layers
    inner = keras.Sequential(
        [layers.Dense(3, name="dense"), layers.Dense(2, "relu", name="dense_1")]
    )
    x = keras.Input((4, 3))
    model = imported(keras.Model(x, inner(layers.GRU(3, name="memory")(x))))
    simplify(model)
    name_layers(model)
    main = [node.name for node in model.graph if node.op_type in ("Gemm", "Recurrence")]
    assert main[-3:] == ["memory", "dense", "dense_1"]
