"""Each rewrite keeps the numbers, and holds back where it would not."""

import numpy as np
import pytest

from capsc.frontends import load_model
from capsc.ir.ops import to_proto
from capsc.passes.simplify import simplify
from support import floats
from support.graphs import op_types

CONSTANTS = {
    "w": (4, 4, 3, 3),
    "matrix": (144, 5),
    "channels": (4, 1, 1),
    "pixels": (6, 6),
    "some": (4,),
    "even": [1.0, 1.2, -0.8, 0.9],
    "uneven": [1.0, 1.0, 1.0, 50.0],
    "positive": [0.5, 1.0, 1.5, 2.0],
    "border": [0, 0, 1, 1, 0, 0, 1, 1],
    "one": 1.0,
}


def norm(x, scale="even"):
    return f"BatchNormalization({x}, {scale}, some, some, positive)"


def simplified(body):
    """The op types that remain of nodes from x to y. A second run must change nothing."""
    proto = floats.model_of(f"g (float[1,4,6,6] x) => (float[] y) {{ {body} }}", **CONSTANTS)
    model, feeds = load_model(proto), floats.noise(proto, 2)
    simplify(model)
    once = to_proto(model)
    np.testing.assert_allclose(
        floats.run_float(once, feeds), floats.run_float(proto, feeds), rtol=1e-4, atol=1e-4
    )
    simplify(model)
    assert to_proto(model) == once
    return " ".join(op_types(model))


@pytest.mark.parametrize(
    ("body", "left"),
    [
        (f"a = Conv(x, w)  y = {norm('a')}", "Conv"),
        ("a = Conv(x, w)  b = Mul(a, channels)  y = Sub(channels, b)", "Conv"),
        ("a = Conv(x, w)  b = Transpose<perm=[0,2,3,1]>(a)  y = Div(b, positive)", "Conv"),
        ("a = Flatten(x)  b = MatMul(a, matrix)  y = Add(b, one)", "Gemm"),
        (f"a = {norm('x')}  y = Conv(a, w)", "Conv"),
        (f"a = Relu(x)  b = {norm('a')}  c = Flatten(b)  y = MatMul(c, matrix)", "Relu Gemm"),
        ("a = Mul(x, channels)  y = Conv<pads=[1,1,1,1]>(a, w)", "Conv"),
    ],
)
def test_scales_and_shifts_fold_into_weights(body, left):
    assert simplified(body) == left


@pytest.mark.parametrize(
    ("body", "left"),
    [
        ("a = Conv<pads=[1,1,1,1]>(x, w)  y = Mul(a, pixels)", "Conv Mul"),
        ("a = Conv(x, w)  y = Div(positive, a)", "Conv Div"),
        ("a = Conv(x, w)  b = Mul(a, channels)  y = Add(a, b)", "Conv Mul Add"),
        ("a = Conv(x, w)  b = MaxPool<kernel_shape=[2,2]>(a)  y = Neg(b)", "Conv MaxPool Neg"),
        ("a = Add(x, one)  y = Conv<pads=[1,1,1,1]>(a, w)", "Add Conv"),
        (f"a = {norm('x', 'uneven')}  y = Conv(a, w)", "Conv Conv"),
    ],
)
def test_what_weights_cannot_hold_stays(body, left):
    assert simplified(body) == left


def test_a_relu_moves_up_to_the_layer_that_can_fuse_it():
    body = "a = Conv(x, w)  b = MaxPool<kernel_shape=[2,2]>(a)  y = Relu(b)"
    assert simplified(body) == "Conv Relu MaxPool"
    assert simplified(body.replace("Max", "Average")) == "Conv AveragePool Relu"


@pytest.mark.parametrize(
    ("body", "left"),
    [
        ("a = Pad(x, border)  y = Conv<pads=[1,0,0,1]>(a, w)", "Conv"),
        ("a = Pad(x, border)  y = AveragePool<kernel_shape=[3,3]>(a)", "AveragePool"),
        ("a = Relu(x)  b = Pad(a, border)  y = MaxPool<kernel_shape=[3,3]>(b)", "Relu MaxPool"),
        ("a = Pad(x, border)  y = MaxPool<kernel_shape=[3,3]>(a)", "Pad MaxPool"),
        ("a = Pad(x, border, one)  y = Conv(a, w)", "Pad Conv"),
        ('a = Pad<mode="edge">(x, border)  y = Conv(a, w)', "Pad Conv"),
        ('a = Pad(x, border)  y = Conv<auto_pad="SAME_UPPER">(a, w)', "Pad Conv"),
    ],
)
def test_a_pad_folds_only_into_a_window_that_would_see_the_same(body, left):
    assert simplified(body) == left


@pytest.mark.parametrize(
    ("body", "left"),
    [
        ("y = ConvTranspose<strides=[3,3]>(x, w, some)", "Conv"),
        ("y = ConvTranspose<strides=[2,2], pads=[1,0,0,1], group=2>(x, w)", "Conv Slice"),
        ("y = Sum(x, one, x)", "Add Add"),
        ("y = MatMul(x, pixels)", "Gemm"),
        ("y = MatMul(pixels, x)", "MatMul"),
    ],
)
def test_operators_are_restated_in_the_few_that_have_rules(body, left):
    assert simplified(body) == left
