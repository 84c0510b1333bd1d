"""A small CNN whose channels differ in worth, as trained ones do, and pictures for it."""

import numpy as np
import onnx

from capsc.compiler import pipeline
from capsc.frontends import ImportOptions, load_model
from capsc.ir.data import InMemory
from capsc.ir.quantization import stored_ranges
from capsc.passes.tune import Tuner


def cnn(edit=lambda weights: None):
    """`edit` may change the weights, by name."""
    model = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["" : 17]>
        cnn (float[1, 2, 9, 9] image) => (float[1, 6] scores) {
            [first] a = Conv(image, w1)
            b = Relu(a)
            [depthwise] c = Conv<group = 16>(b, w2)
            [second] d = Conv(c, w3)
            e = Relu(d)
            f = Flatten(e)
            [hidden] g = MatMul(f, w4)
            h = Relu(g)
            [last] scores = MatMul(h, w5)
        }""")
    shapes = [(16, 2, 3, 3), (16, 1, 3, 3), (24, 16, 3, 3), (216, 48), (48, 6)]
    rng = np.random.default_rng(0)
    weights = {f"w{n}": rng.normal(size=shape) / 4 for n, shape in enumerate(shapes, 1)}
    for name in ("w1", "w3"):
        weights[name] *= np.geomspace(1, 0.05, len(weights[name]))[:, None, None, None]
    edit(weights)
    for name, array in weights.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(array.astype("f4"), name))
    return model


def pictures(count=60, seed=1):
    """Neighbouring pixels are alike."""
    walk = np.random.default_rng(seed).normal(size=(count, 2, 9, 9)).cumsum(2).cumsum(3)
    return np.tanh(walk / 4).astype(np.float32)


def tuner_for(model, x, scheme="affine"):
    loaded, samples = load_model(model, ImportOptions()), InMemory({"image": x[:, None]})
    pipeline.prepare(loaded, samples)
    return Tuner(loaded, stored_ranges(loaded), scheme, samples)
