import json

import numpy as np
import onnx
import pytest

import capsc
from capsc.frontends import load_model
from capsc.passes.naming import name_layers
from capsc.passes.simplify import simplify
from support.graphs import parse

CALIB = np.random.default_rng(0).normal(size=(8, 2)).astype("f")


def named(*names):
    """Two dense layers, each with an activation, whose four nodes have these names."""
    proto = parse("""g (float[1, 2] x) => (float[] y) <float[2, 2] w = {1, 2, 3, -4}>
        { a = MatMul(x, w)  b = Tanh(a)  c = MatMul(b, w)  y = Softmax(c) }""")
    for node, name in zip(proto.graph.node, names, strict=True):
        node.name = name
    return proto


def layer_names(proto):
    model = load_model(proto)
    simplify(model)
    name_layers(model)
    return [node.name for node in model.graph]


KERAS = [
    "net/hidden/MatMul_Gemm__6",
    "net/hidden/Tanh",
    "net/top/Tensordot/MatMul",
    "net/odds/Softmax",
]


@pytest.mark.parametrize(
    ("nodes", "layers"),
    [
        (KERAS, ["hidden", "hidden/Tanh", "top", "odds"]),
        (
            ["/body/body.0/fc/MatMul", "/body/body.1/Tanh", "/head/MatMul", "/Softmax_1"],
            ["body.0.fc", "body.1", "head", "Softmax"],
        ),
        (["a", "/a/Tanh", "/a/MatMul", "/a/Softmax"], ["a", "a/Tanh", "a/Gemm", "a/Softmax"]),
        (["fc1", "Tanh_1", "fc2", "out"], ["fc1", "Tanh_1", "fc2", "out"]),
    ],
)
def test_layers_take_the_names_of_their_scopes(nodes, layers):
    assert layer_names(named(*nodes)) == layers


def test_the_dynamo_exporter_gives_module_paths_in_metadata():
    proto = named("node_linear", "node_tanh", "node_linear_1", "node_softmax")
    scopes = [["", "body", "body.0", "linear"], ["", "tanh"], ["", "head", "linear_1"]]
    for node, scope in zip(proto.graph.node, scopes, strict=False):
        onnx.helper.set_metadata_props(node, {"pkg.torch.onnx.name_scopes": repr(scope)})
    assert layer_names(proto) == ["body.0", "node_tanh", "head", "node_softmax"]


@pytest.mark.parametrize("name", ["hidden", KERAS[0]])
def test_choices_may_name_a_layer_or_its_node(name):
    build = capsc.compile(named(*KERAS), "host", calib=CALIB, choices={name: {"bits": 4}})
    assert list(build.manifest["choices"]) == ["hidden"]
    assert list(json.loads(build.files["choices.json"])["layers"]) == ["hidden", "top"]
