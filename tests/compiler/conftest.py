"""Small models and their builds, made once."""

import shutil

import numpy as np
import onnx
import onnx.reference
import pytest
from click.testing import CliRunner

import capsc
from capsc.compiler.cli import main


def parse(text, **shapes):
    model = onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["" : 17]> {text}')
    rng = np.random.default_rng(0)
    for name, shape in shapes.items():
        weights = rng.normal(size=shape).astype(np.float32) / 4
        model.graph.initializer.append(onnx.numpy_helper.from_array(weights, name))
    return model


@pytest.fixture(scope="session")
def cli():
    return lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)))


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A folder with a CNN of three classes, uint8 data that it labels itself, and a build."""
    folder = tmp_path_factory.mktemp("small")
    model = parse(
        """small (float[N, 2, 6, 6] image) => (float[N, 3] scores) {
            [first] a = Conv(image, w1)
            b = Relu(a)
            [second] c = Conv(b, w2)
            d = Flatten(c)
            [third] scores = MatMul(d, w3)
        }""",
        w1=(4, 2, 3, 3),
        w2=(4, 4, 3, 3),
        w3=(16, 3),
    )
    onnx.save(model, folder / "small.onnx")
    x = np.random.default_rng(1).integers(0, 256, (70, 2, 6, 6), np.uint8)
    feeds = {"image": (x / 128 - 1).astype(np.float32)}
    scores = onnx.reference.ReferenceEvaluator(model).run(None, feeds)[0]
    np.savez(folder / "data.npz", x=x, y=scores.argmax(1))
    np.save(folder / "scores.npy", scores)
    capsc.compile(model, "cortex-m4", calib=x, preprocess="x/128 - 1").save(folder / "out")
    return folder


@pytest.fixture
def here(small, tmp_path, monkeypatch):
    """Work in a copy of `small`."""
    shutil.copytree(small, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def two_ways():
    """A model with two inputs and two outputs, one of them an image."""
    return parse(
        """two (float[1, 3, 5, 4] image, float[1, 7] vector)
            => (float[1, 2, 3, 2] map, float[1, 4] scores) {
            map = Conv(image, w1)
            scores = MatMul(vector, w2)
        }""",
        w1=(2, 3, 3, 3),
        w2=(7, 4),
    )
