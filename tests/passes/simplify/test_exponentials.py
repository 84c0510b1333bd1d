"""Chains through an exponential keep their small values, however the user spells them."""

import numpy as np
import pytest

from capsc.frontends import load_model
from capsc.passes.simplify import simplify
from support.floats import assert_follows, labels, model_of
from support.graphs import op_types

SUM = "e = Exp(s) total = ReduceSum(e, last)"
SHIFTED = "m = ReduceMax(s, last) d = Sub(s, m) e = Exp(d) total = ReduceSum(e, last)"
SPELLINGS = {
    "log": ("p = Softmax(s) y = Log(p)", "LogSoftmax"),
    "epsilon": ("p = Softmax(s) g = Add(p, tiny) y = Log(g)", "LogSoftmax"),
    "clip": ("p = Softmax(s) g = Clip(p, tiny, most) y = Log(g)", "LogSoftmax"),
    "moved": (
        "p = Softmax(s) g = Max(p, tiny) t = Transpose<perm=[0,2,1]>(g)"
        " l = Log(t) y = Transpose<perm=[0,2,1]>(l)",
        "LogSoftmax",
    ),
    "entropy": ("p = Softmax(s) g = Add(p, tiny) l = Log(g) y = Mul(p, l)", "LogSoftmax"),
    "quotient": (f"{SUM} y = Div(e, total)", "Softmax"),
    "reciprocal": (f"{SUM} r = Reciprocal(total) y = Mul(r, e)", "Softmax"),
    "shifted": (f"{SHIFTED} g = Add(total, tiny) p = Div(e, g) y = Log(p)", "LogSoftmax"),
    "unsqueezed": (
        "e = Exp(s) t = ReduceSum<keepdims=0>(e, last) u = Unsqueeze(t, last) y = Div(e, u)",
        "Softmax",
    ),
    "log_sum": (f"{SUM} l = Log(total) y = Sub(s, l)", "Nest"),
    "softplus": ("e = Exp(s) g = Add(e, one) y = Log(g)", "Curve"),
    "log_sigmoid": ("h = Mul(s, third) p = Sigmoid(h) y = Log(p)", "Curve"),
}


def scores_then(text):
    weights = 4 * np.random.default_rng(1).normal(size=(8, 6))
    constants = {"tiny": 1e-7, "most": 1 - 1e-7, "one": 1.0, "third": 0.3, "last": [-1]}
    graph = f"g (float[1, 6, 8] x) => (float[1, 6, 6] y) {{ s = MatMul(x, w) {text} }}"
    return model_of(graph, w=weights, **constants)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_scores_far_apart_survive(spelling):
    text, layer = SPELLINGS[spelling]
    assert layer in labels(assert_follows(scores_then(text), 28))


@pytest.mark.parametrize(
    "text",
    [
        "e = Exp(s) t = ReduceSum<keepdims=0>(e, last) y = Div(e, t)",  # sums of the wrong rows
        f"{SUM} g = Add(total, one) y = Div(e, g)",
        f"{SUM} g = Add(total, tiny) y = Div(e, g)",  # the sum may be tinier still
        f"{SUM} y = Div(total, e)",
    ],
)
def test_what_only_resembles_a_softmax_stays(text):
    simplify(model := load_model(scores_then(text)))
    assert "Softmax" not in op_types(model)
