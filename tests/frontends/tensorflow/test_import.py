"""Models that load. All run in this process, because TensorFlow is slow to import."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from capsc.frontends.tensorflow.environment import only_keras
from capsc.ir.errors import CapscError, CapscWarning
from capsc.passes.quantize import check_support
from capsc.passes.simplify import simplify
from support import shared
from support.keras import assert_computes, imported, library, names, op_types, randomized, sibling

THEIR_LAYERS = Path(__file__).with_name("their_layers.py")

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore:You are saving", "error:Assumed"
)


@pytest.fixture(params=["keras", "tf_keras"])
def keras(request):
    return library(request.param)


@pytest.fixture(params=["model.h5", "model.keras"])
def path(request, tmp_path):
    return tmp_path / request.param


@pytest.fixture
def theirs(keras):
    with only_keras(keras):
        return runpy.run_path(str(THEIR_LAYERS))


def chain(keras, shape, *layers):
    x = first = keras.Input(shape, name="image")
    for layer in layers:
        x = layer(x)
    return randomized(keras.Model(first, x))


def two_heads(keras):
    left, right = keras.Input((6, 6, 2), name="z_left"), keras.Input((3,), name="a_right")
    conv = keras.layers.Conv2D(4, 3, groups=2, activation="relu", name="conv")
    x = keras.layers.Flatten()(conv(left)[:, 1:] * 2)
    head = keras.Sequential([keras.layers.Dense(3, name="inner"), keras.layers.Dropout(0.5)])
    total = keras.layers.Add(name="total")([head(x), right])
    return randomized(keras.Model([left, right], [total, keras.layers.Softmax(name="odds")(total)]))


@pytest.mark.parametrize(
    ("file", "options", "project"),
    [
        ("paper/caps_net_mnist.h5", {}, "Q7-CapsNets"),
        ("paper/caps_net_cifar.h5", {}, "Q7-CapsNets"),
        ("paper/caps_net_snorb.h5", {}, "Q7-CapsNets"),
        ("capsnets/keras_decoder.h5", {"allow_code": True, "outputs": ("capsnet",)}, "CapsNet-K"),
    ],
)
def test_a_known_capsnet_equals_its_export_and_is_fused(file, options, project, capfd):
    library("tf_keras")
    path = shared(f"models/{file}")
    capfd.readouterr()
    with pytest.warns(CapscWarning, match=f"dialect of {project}"):
        model = imported(path, **options)
    assert capfd.readouterr() == ("", "")
    assert "DynamicRouting" in op_types(model)
    assert_computes(model, sibling(path))


def test_a_plain_cnn_equals_its_export():
    library("tf_keras")
    path = shared("models/mlperf/ic_float.h5")
    model = imported(path)
    assert (names(model.graph.inputs), names(model.graph.outputs)) == (["input_1"], ["dense"])
    assert_computes(model, sibling(path))


def test_ops_that_tf2onnx_lacks_are_supplied(keras):
    tf = library("tensorflow")

    def rare(x):
        y = tf.math.log1p(tf.math.multiply_no_nan(x, x)) + tf.math.expm1(-x * x)
        return tf.raw_ops.Snapshot(input=y) + tf.nn.l2_loss(x) + tf.raw_ops.Inv(x=2 + x)

    model = chain(keras, (4,), keras.layers.Dense(3, "gelu"), keras.layers.Lambda(rare, (3,)))
    assert_computes(imported(model), model)


def test_normalizing_layers_need_no_op_that_capsc_lacks(keras):
    model = chain(keras, (3, 2, 4), keras.layers.LayerNormalization(), keras.layers.Softmax([1, 2]))
    ours = imported(model)
    assert_computes(ours, model)
    simplify(ours)
    check_support(ours)


def test_a_file_keeps_the_names_and_order_of_its_ends(keras, path):
    source = two_heads(keras)
    source.save(path)
    model = imported(path)
    assert names(model.graph.inputs) == ["z_left", "a_right"]
    assert names(model.graph.outputs) == ["total", "odds"]
    assert_computes(model, source)


def test_a_live_model_is_cut_at_any_layer_and_left_as_it_was(keras):
    source = two_heads(keras)
    model = imported(source, outputs=("inner", "conv"))
    assert (names(model.graph.inputs), names(model.graph.outputs)) == (
        ["z_left"],
        ["inner", "conv"],
    )
    zero, conv = np.zeros((1, 3), np.float32), source.get_layer("conv")
    assert_computes(model, lambda x: [source([x, zero])[0], conv(x)])
    with pytest.raises(CapscError, match=r"(?s)neither a layer.*total, odds"):
        imported(source, outputs=("nothing",))


def test_a_subclassed_model_needs_to_have_been_called(keras):
    class Net(keras.Model):
        def __init__(self):
            super().__init__()
            self.dense = keras.layers.Dense(2)

        def call(self, x):
            return {"score": self.dense(x)}

    source = Net()
    with pytest.raises(CapscError, match="shape of its input"):
        imported(source)
    source(np.zeros((5, 3), np.float32))
    model = imported(source)
    assert names(model.graph.outputs) == ["score"]
    assert_computes(model, lambda x: source(x)["score"])


def test_a_free_axis_takes_the_size_that_is_given(keras):
    source = randomized(keras.Sequential([keras.Input((None, 2), name="x"), keras.layers.Dense(2)]))
    with pytest.raises(CapscError, match="x_1"):
        imported(source)
    model = imported(source, sizes={"x_1": 5})
    assert model.graph.inputs[0].shape == [1, 5, 2]
    assert_computes(model, source)


def test_a_saved_model_of_keras_2_keeps_its_names_and_layers(tmp_path):
    source = two_heads(library("tf_keras"))
    source.save(tmp_path)
    model = imported(tmp_path)
    assert names([*model.graph.inputs, *model.graph.outputs]) == [
        *("z_left", "a_right"),
        *("total", "odds"),
    ]
    assert_computes(model, source)
    assert_computes(imported(tmp_path, outputs=("conv",)), source.get_layer("conv"))


def test_a_saved_model_needs_no_classes(tmp_path):
    keras = library("keras")
    layer = runpy.run_path(str(THEIR_LAYERS))["CapsuleLayer"]
    source = chain(keras, (5, 4), layer(num_capsule=3, dim_capsule=2, routings=2))
    source.export(tmp_path, verbose=False)
    model = imported(tmp_path / "saved_model.pb")
    assert names(model.graph.inputs) == ["image"]
    assert_computes(model, source)


def test_our_layers_train_save_and_fuse(keras, path):
    from capsc.keras import layers_for, margin_loss

    ours = layers_for(keras)
    source = chain(
        keras,
        (6, 6, 2),
        ours.PrimaryCapsule(2, 4, 3, strides=2, padding="same"),
        ours.Capsule(5, 3, routings=2, share_weights=path.suffix == ".h5"),
        ours.AttentionCapsule(3, 4),
        ours.Length(),
    )
    x = np.random.default_rng(0).random((3, 6, 6, 2), np.float32)
    source.compile(keras.optimizers.SGD(0.05), margin_loss, run_eagerly=True)
    losses = [source.train_on_batch(x, np.eye(3, dtype=np.float32)) for _ in range(3)]
    assert losses[-1] < losses[0]
    source.save(path)
    model = imported(path)
    assert {"Squash", "DynamicRouting", "AttentionRouting", "Length"} <= set(op_types(model))
    assert_computes(model, source)


def test_a_mask_keeps_the_labelled_or_the_longest_capsule():
    library("keras")
    from capsc.keras import Mask

    v = np.float32([[[1, 2], [0, -3]]])
    assert Mask()(v).numpy().tolist() == [[0, 0, 0, -3]]
    assert Mask()([v, np.float32([[1, 0]])]).numpy().tolist() == [[1, 2, 0, 0]]


def test_efficient_capsnet_loads_with_no_code_even_when_nested(keras, theirs, path):
    capsules = [theirs["PrimaryCaps"](F=12, K=3, N=3, D=4), theirs["FCCaps"](N=2, D=5)]
    source = chain(keras, (3, 3, 12), chain(keras, (3, 3, 12), *capsules), theirs["Length"]())
    source.save(path)
    with pytest.warns(CapscWarning, match="Efficient-CapsNet"):
        assert_computes(imported(path), source)


@pytest.mark.parametrize(
    ("config", "said"),
    [({}, "10 × 16, 3 passes"), ({"num_capsule": 3, "dim_capsule": 2, "routings": 4}, "CIFAR")],
)
def test_the_keras_example_loads_with_or_without_a_config(keras, theirs, tmp_path, config, said):
    source = chain(keras, (5, 4), theirs["Capsule"](**config))
    source.save(tmp_path / "m.h5")
    with pytest.warns(CapscWarning, match=said):
        assert_computes(imported(tmp_path / "m.h5"), source)


def test_a_familiar_name_with_other_settings_needs_its_code(keras, theirs, path):
    layer = theirs["CapsuleLayer"](num_capsule=3, dim_capsule=2, routings=2, leaky=False)
    source = chain(keras, (5, 4), layer, theirs["Length"]())
    source.save(path)
    with pytest.raises(CapscError, match=r"(?s)CapsuleLayer.*leaky.*\[3, 5, 2, 4\].*--custom-obj"):
        imported(path)
    assert_computes(imported(path, custom_objects=THEIR_LAYERS), source)


def test_a_custom_activation_and_a_training_batch_size_load(keras, theirs, path):
    x = keras.Input((3,), batch_size=8)
    dense = keras.layers.Dense(2, activation=theirs["squash"], kernel_regularizer="l2")
    keras.Model(x, dense(x)).save(path)
    assert_computes(imported(path, custom_objects=THEIR_LAYERS), dense)


def test_a_lambda_runs_only_when_allowed_however_deep_it_lies(keras, path):
    factor = 3.0
    scale = keras.layers.Lambda(
        lambda x, a, b=2.0: x * factor + a * b, (3,), arguments={"a": 0.5}, name="scale"
    )
    source = chain(keras, (2, 3), chain(keras, (2, 3), keras.layers.TimeDistributed(scale)))
    source.save(path)
    with pytest.raises(CapscError, match=r"(?s)Lambda layer 'scale'.*--allow-code"):
        imported(path)
    assert_computes(imported(path, allow_code=True), source)


def test_the_users_function_replaces_a_lambda_of_its_name(keras, tmp_path):
    chain(keras, (3,), keras.layers.Lambda(lambda x: x, name="norm")).save(tmp_path / "m.h5")
    model = imported(tmp_path / "m.h5", custom_objects=THEIR_LAYERS)
    assert_computes(model, lambda x: np.linalg.norm(x, axis=1, keepdims=True))


def test_a_function_that_keras_3_saved_by_name_is_asked_for(tmp_path):
    keras, theirs = library("keras"), runpy.run_path(str(THEIR_LAYERS))
    source = chain(keras, (3,), keras.layers.Lambda(theirs["squash"]))
    source.save(tmp_path / "m.keras")
    with pytest.raises(CapscError, match=r"calls squash\(\)"):
        imported(tmp_path / "m.keras")
    assert_computes(imported(tmp_path / "m.keras", custom_objects=THEIR_LAYERS), source)
