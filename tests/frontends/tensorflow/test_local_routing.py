"""The trainable layers that route at each position."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from capsc.frontends import load_model
from capsc.ir.ops import to_proto
from support import floats
from support.keras import assert_computes, library, randomized

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:You are saving")


def ours(keras):
    from capsc.keras import layers_for

    return layers_for(keras)


def matrix_capsules(keras, image):
    poses = keras.layers.Reshape((4, 4, 2, 4))(keras.layers.Conv2D(8, 1)(image))
    x = [poses, keras.layers.Conv2D(2, 1, activation="sigmoid")(image)]
    x = ours(keras).EMCapsule(3, kernel_size=3, strides=2, padding="same", routings=2)(x)
    return ours(keras).EMCapsule(3, routings=2)(x)[1]


def convolutional_capsules(keras, image):
    x = keras.layers.Reshape((4, 4, 2, 4))(keras.layers.Conv2D(8, 1)(image))
    x = ours(keras).ConvCapsule(3, 4, 3, strides=2, padding="same", routings=2)(x)
    x = ours(keras).ConvCapsule(3, 4, 2, routings=2, share_weights=False)(x)
    return keras.layers.Flatten()(ours(keras).Length()(x))


@pytest.mark.parametrize("body", [matrix_capsules, convolutional_capsules])
@pytest.mark.parametrize(("name", "file"), [("keras", "model.keras"), ("tf_keras", "model.h5")])
def test_they_train_save_load_and_compile(tmp_path, name, file, body):
    keras = library(name)
    from capsc.keras import margin_loss

    image = keras.Input((4, 4, 2), name="image")
    source = randomized(keras.Model(image, body(keras, image)))
    x, before = np.random.default_rng(0).random((3, 4, 4, 2), np.float32), source.get_weights()
    source.compile(keras.optimizers.SGD(0.02), margin_loss, run_eagerly=True)
    losses = [source.train_on_batch(x, np.eye(3, dtype=np.float32)) for _ in range(3)]
    assert losses[-1] < losses[0]
    assert all((old != new).any() for old, new in zip(before, source.get_weights(), strict=True))
    source.save(tmp_path / file)
    model = load_model(tmp_path / file)
    assert_computes(model, source)
    assert "QNest" in {node.op_type for node in floats.assert_follows(to_proto(model), 25).graph}


def test_em_routing_finds_the_votes_that_agree():
    layer = ours(library("keras")).EMCapsule(2)
    poses = np.random.default_rng(0).normal(size=(1, 1, 1, 6, 4)).astype(np.float32)
    inputs = [poses, np.ones((1, 1, 1, 6), np.float32)]
    layer(inputs)
    kernel, *betas = layer.get_weights()
    whole = np.float32([[1, 2], [3, 4]])
    kernel[:, 0] = np.linalg.solve(poses.reshape(6, 2, 2), np.broadcast_to(whole, (6, 2, 2)))
    layer.set_weights([kernel, *betas])
    mean, active = (np.asarray(y)[0] for y in layer(inputs))
    assert_allclose(mean[0], whole.ravel(), atol=1e-3)
    assert active[0] > 0.99 and active[1] < 0.6
