"""What an output means is read from the graph."""

import numpy as np
import pytest

from capsc.frontends import load_model
from capsc.ir.outputs import Output, describe_outputs
from capsc.passes.simplify import simplify
from support.floats import model_of


def described(x, y, body, **constants):
    model = load_model(model_of(f"g (float{x} x) => ({y} y) {{ {body} }}", **constants))
    simplify(model)
    return describe_outputs(model)[0]


@pytest.mark.parametrize(
    ("size", "last", "kind"),
    [
        (3, "Softmax", "classes"),
        (3, "LogSoftmax", "classes"),
        (3, "Sigmoid", "classes"),
        (1, "Sigmoid", "binary"),
        (1, "Identity", "values"),
        (3, "Identity", "vector"),
        (3, "LpNormalization", "values"),
        (8, "Identity", "values"),
        (8, "Sigmoid", "values"),
        (8, "Softmax", "classes"),
    ],
)
def test_kinds_of_vector(size, last, kind):
    body = f"a = MatMul(x, w)\ny = {last}(a)"
    assert described([1, 8], f"float[1, {size}]", body, w=(8, size)).kind == kind


@pytest.mark.parametrize(
    ("shape", "last", "axis"),
    [
        ([1, 7, 4, 2], "Relu(a)", 1),
        ([1, 4, 2, 7], "Transpose<perm=[0, 2, 3, 1]>(a)", 3),
        ([1, 7, 8], "Reshape(a, flat)", 1),
        ([1, 14, 4, 2], "Concat<axis=1>(a, a)", 1),
    ],
)
def test_an_image_has_no_class_and_its_channels_are_the_last_layers(shape, last, axis):
    body = f"a = Conv(x, w)\ny = {last}"
    output = described([1, 3, 4, 2], f"float{shape}", body, w=(7, 3, 1, 1), flat=[1, 7, 8])
    assert (output.kind, output.channel_axis) == ("values", axis)


def test_each_kind_names_its_class():
    def classes(kind, y):
        return Output("y", np.shape(y)[1:], kind).classify(np.array(y)).tolist()

    assert classes("classes", [[-5.0, 1, 0]]) == [1]
    assert classes("capsules", [[[-5.0, 0], [1, 1], [0, 0]]]) == [0]
    assert classes("binary", [[0.5], [0.51]]) == [0, 1]
    assert classes("index", [[4.0]]) == [4]


def test_a_vector_is_classes_only_if_it_behaves_like_logits():
    rng, vector = np.random.default_rng(0), Output("y", (4,), "vector")
    noise = rng.normal(size=(100, 4))
    assert vector.given(noise + 6 * np.eye(4)[rng.integers(4, size=100)]).kind == "classes"
    for regression in (noise, 200 + 30 * noise, noise * [1, 100, 10, 1000]):
        assert vector.given(regression).kind == "vector"
