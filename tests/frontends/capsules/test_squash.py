import pytest

from capsc.frontends import load_model
from capsc.ir.ops import Length, Squash
from support.graphs import only, op_types, parse

SPREADS = (0.01, 1, 10)
SQUARES = "p = Mul(x, x) q = ReduceSum(p, last) "
TF_NORM = """least = Constant<value_float=1.2e-38>()  m = Max(q, least)  n = Sqrt(m)
    e = Equal(q, zero)  t = Not(e)  c = Cast<to=1>(t)  k = Mul(n, c)  y = Add(zero, k)"""


def graph(body):
    constants = """float zero = {0}, float one = {1}, float two = {2}, float tiny = {0.001},
        int64[1] last = {-1}, int64[1] inner = {1}, int64[2] both = {1, 2}, int64[2] apart = {1, 3},
        int64[4] full = {1, 3, 4, 4}, int64[2] rows = {12, 4}, int64[4] kept = {1, 3, 4, 1},
        float nudge = {1e-7}, float[4] ramp = {1, 2, 3, 4}"""
    return parse(f"g (float[1, 3, 4, 4] x) => (float[] y) <{constants}> {{ {body} }}")


@pytest.mark.parametrize(
    ("body", "axis", "gain"),
    [
        (SQUARES + "d = Add(q, tiny) y = Div(x, d)", -1, "1 / (q + 0.001)"),
        (
            "n = ReduceL2(x, inner) t = Tanh(n) u = Div(x, n) y = Mul(t, u)",
            -3,
            "1 / sqrt(q) * tanh(sqrt(q))",
        ),
        ("y = LpNormalization<axis=2>(x)", -2, "1 / sqrt(q)"),
        (
            "n = ReduceL2(x, last) c = Clip(n, tiny) e = Expand(c, full) y = Div(x, e)",
            -1,
            "1 / max(sqrt(q), 0.001)",
        ),
        ("a = Abs(x) p = Pow(a, two) m = ReduceMean(p, last) y = Mul(x, m)", -1, "q / 4"),
        (
            "r = Reshape(x, rows) f = ReduceSumSquare(r, last) q = Reshape(f, kept) y = Mul(q, x)",
            -1,
            "q",
        ),
        (
            'f = Einsum<equation="...d,...d->...">(x, x) q = Reshape(f, kept) y = Div(x, q)',
            -1,
            "1 / q",
        ),
        (SQUARES + "t = Greater(q, zero) d = Div(x, q) y = Where(t, d, zero)", -1, "1 / q"),
        (
            "p = Mul(x, x) r = Add(tiny, p) q = ReduceSum(r, last) y = Div(x, q)",
            -1,
            "1 / (q + 4 * 0.001)",
        ),
        ("a = Add(x, nudge) q = ReduceSumSquare(a, last) y = Mul(x, q)", -1, "q"),
        (SQUARES + "c = Concat<axis=3>(q, q, q, q) y = Mul(x, c)", -1, "q"),
        (
            "n = ReduceL2(x, last) t = Greater(n, nudge) d = Div(x, n) y = Where(t, d, zero)",
            -1,
            "1 / sqrt(q)",
        ),
        (SQUARES + "d = Div(x, q) t = IsNaN(d) y = Where(t, zero, d)", -1, "1 / q"),
        ("n = ReduceL2(x, both) y = Div(x, n)", -1, "1 / sqrt(q)"),
        ("n = ReduceL2(x, apart) y = Div(x, n)", -1, "1 / sqrt(q)"),
    ],
)
def test_s_times_a_function_of_q_is_a_squash_with_that_function(load_checked, body, axis, gain):
    model = load_checked(graph(body), SPREADS)
    assert op_types(model) == ["Squash"]
    assert (only(model, Squash).axis, only(model, Squash).gain) == (axis, gain)


@pytest.mark.parametrize(
    "body",
    [
        "n = ReduceL1(x, last) y = Div(x, n)",
        "n = ReduceL2(x, last) t = Transpose<perm=[0, 1, 3, 2]>(n) y = Div(x, t)",
        SQUARES + "d = Add(q, ramp) y = Div(x, d)",
        SQUARES + "r = Relu(x) y = Div(r, q)",
        "a = Add(x, tiny) q = ReduceSumSquare(a, last) y = Mul(x, q)",
        SQUARES + "n = Sqrt(q) c = Concat<axis=3>(q, q, q, n) y = Mul(x, c)",
        "p = Pow(x, ramp) q = ReduceSum(p, last) y = Mul(x, q)",
    ],
)
def test_anything_else_is_no_squash(load_checked, body):
    assert "Squash" not in op_types(load_checked(graph(body)))


def test_a_term_that_follows_a_squash_stays_outside_it(load_checked):
    model = load_checked(graph(SQUARES + "s = Div(x, q) y = Add(s, tiny)"))
    assert op_types(model) == ["Squash", "Add"]


@pytest.mark.parametrize(
    ("body", "epsilon", "rest"),
    [
        ("y = ReduceL2<keepdims=0>(x, inner)", 0, []),
        ("y = ReduceL2(x, apart)", 0, []),
        (SQUARES + "e = Add(tiny, q) y = Sqrt(e)", 0.001, []),
        (SQUARES + "n = Sqrt(q) y = Add(n, tiny)", 0, ["Add"]),
        (SQUARES + TF_NORM, 0, []),
    ],
)
def test_a_length_keeps_its_epsilon_where_the_source_has_it(load_checked, body, epsilon, rest):
    model = load_checked(graph(body), SPREADS)
    assert op_types(model) == ["Length", *rest]
    assert only(model, Length).epsilon == pytest.approx(epsilon)


def test_a_norm_that_is_not_zero_for_a_zero_capsule_is_no_length():
    body = SQUARES + "t = Greater(q, zero) n = Sqrt(q) y = Where(t, n, one)"
    assert "Where" in op_types(load_model(graph(body)))


SHIFTED = "m = ReduceMax(x, inner) z = Sub(x, m) e = Exp(z) s = ReduceSum(e, inner) "


@pytest.mark.parametrize(
    "body",
    [
        SHIFTED + "y = Div(e, s)",
        SHIFTED + "h = Constant<value_float=1e-7>() d = Add(s, h) y = Div(e, d)",
        "e = Exp(x) s = ReduceSum(e, both) r = Reciprocal(s) y = Mul(r, e)",
        "l = LogSoftmax(x) t = Transpose<perm=[0, 3, 2, 1]>(l) y = Exp(t)",
        "l = ReduceLogSumExp(x, inner) d = Sub(x, l) y = Exp(d)",
    ],
)
def test_a_spelled_out_softmax_is_a_softmax(load_checked, body):
    assert op_types(load_checked(graph(body), SPREADS)) == ["Softmax"]


@pytest.mark.parametrize(
    "body",
    [
        SHIFTED + "d = Add(s, tiny) y = Div(e, d)",
        "m = ReduceMax(x, last) z = Sub(x, m) e = Exp(z) s = ReduceSum(e, inner) y = Div(e, s)",
        "e = Exp(x) s = ReduceSum(e, last) t = Transpose<perm=[0, 1, 3, 2]>(s) y = Div(e, t)",
    ],
)
def test_a_near_miss_of_a_softmax_is_left_as_it_is(load_checked, body):
    assert "Exp" in op_types(load_checked(graph(body), SPREADS))
