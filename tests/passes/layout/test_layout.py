"""Layout removes the copies that it can, and changes no bit of any output."""

import numpy as np
import pytest

from capsc.frontends import load_model
from capsc.ir.data import InMemory
from capsc.ir.ports import port_of
from capsc.passes.layout import lay_out
from capsc.passes.quantize import quantize
from capsc.passes.quantize.calibrate import calibrate
from capsc.passes.simplify import simplify
from support import floats

CONSTANTS = {
    "w": (4, 4, 1, 1),
    "v": (4, 4, 1, 1),
    "wide": (4, 8, 1, 1),
    "window": (4, 4, 3, 3),
    "depthwise": (4, 1, 3, 3),
    "matrix": (120, 3),
    "slopes": (4, 1, 1),
    "halves": [1, 2, 2, 6, 5],
    "whole": [1, 4, 6, 5],
    "one": [1],
    "three": [3],
}
SHUFFLE = """a = Conv(x, w)  b = Reshape(a, halves)  c = Transpose<perm=[0,2,1,3,4]>(b)
    shuffled = Reshape(c, whole)"""


def laid_out(body, shape="1,4,6,5"):
    proto = floats.model_of(f"g (float[{shape}] x) => (float[] y) {{ {body} }}", **CONSTANTS)
    model, feeds = load_model(proto), floats.noise(proto, 3)
    simplify(model)
    before = quantize(model, calibrate(model, InMemory(feeds)))
    wanted, after = floats.run_integer(before, feeds), lay_out(before)
    np.testing.assert_array_equal(floats.run_integer(after, feeds), wanted)
    return after


@pytest.mark.parametrize(
    ("body", "left"),
    [
        ("a = Conv(x, w)  b = Flatten(a)  y = MatMul(b, matrix)", "Conv Dense"),
        (f"{SHUFFLE}  y = Conv(shuffled, v)", "Conv Conv"),
        ("a = Conv(x, w)  b = Tanh(a)  c = Add(b, x)  y = Conv(c, v)", "Conv Table Add Conv"),
        ("a = Conv(x, w)  b = PRelu(a, slopes)  y = Conv(b, v)", "Conv PRelu Conv"),
        ("a = Conv(x, w)  y = Softmax<axis=1>(a)", "Conv Softmax"),
        (
            "a = Conv(x, w)  b = Conv(x, v)  c = Concat<axis=1>(a, b)  y = Conv(c, wide)",
            "Conv Conv",
        ),
        (
            "a = GlobalAveragePool(x)  b = Conv(a, w)  c = Mul(x, b)  y = Conv(c, v)",
            "AveragePool Dense Mul Conv",
        ),
    ],
)
def test_a_layer_takes_its_input_as_it_lies(body, left):
    assert " ".join(floats.labels(laid_out(body))) == left


@pytest.mark.parametrize(
    "body",
    [
        f"{SHUFFLE}  y = Conv<group=4>(shuffled, depthwise)",
        "a = Conv(x, w)  b = Transpose<perm=[0,1,3,2]>(a)  y = Conv(b, window)",
        "a = Conv(x, w)  y = Slice(a, one, three, one)",
    ],
)
def test_what_no_layer_can_absorb_takes_one_copy(body):
    assert floats.labels(laid_out(body)).count("Copy") == 1


def test_convolutions_whose_results_are_read_elsewhere_are_not_merged():
    body = """a = Conv(x, w)  b = Conv(x, v)  c = Concat<axis=1>(a, b)  d = Conv(c, wide)
        y = Add(a, d)"""
    assert floats.labels(laid_out(body)).count("Conv") == 3


@pytest.mark.parametrize(
    ("body", "shape", "perm"),
    [
        ("y = Conv(x, window)", "1,4,6,5", (0, 2, 3, 1)),
        (
            """a = Transpose<perm=[0,3,1,2]>(x)  b = Conv(a, window)
            y = Transpose<perm=[0,2,3,1]>(b)""",
            "1,6,5,4",
            (0, 1, 2, 3),
        ),
    ],
)
def test_images_go_in_and_come_out_as_hwc(body, shape, perm):
    integer = laid_out(body, shape)
    assert [port_of(x).perm for x in (*integer.graph.inputs, *integer.graph.outputs)] == [perm] * 2
    assert floats.labels(integer) == ["Conv"]
