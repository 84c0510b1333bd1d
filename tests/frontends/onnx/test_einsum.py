"""Einsums of three or more operands."""

import numpy as np
import onnx
import pytest

from support.graphs import op_types, parse


def with_weights(text, **shapes):
    proto, rng = parse(text), np.random.default_rng(0)
    for name, shape in shapes.items():
        weights = rng.normal(0, 0.3, shape).astype("f")
        proto.graph.initializer.append(onnx.numpy_helper.from_array(weights, name))
    return proto


@pytest.mark.parametrize(
    ("equation", "operands"),
    [
        ("nia,ab,njb->nij", "x, a, x"),
        ("...a,ab,bc,...c->...", "x, a, a, x"),
        ("nia, ab, bc", "x, a, a"),
        ("nia,nia,nia->ni", "x, x, x"),
    ],
)
def test_it_becomes_products_of_two(load_checked, equation, operands):
    text = (
        f'g (float[1, 3, 4] x) => (float[] y) {{ y = Einsum<equation="{equation}">({operands}) }}'
    )
    model = load_checked(with_weights(text, a=(4, 4)))
    assert {len(node.inputs) for node in model.graph if node.op_type == "Einsum"} == {2}


def test_low_rank_weights_are_not_multiplied_out(load_checked):
    text = 'g (float[1, 9] x) => (float[] y) { y = Einsum<equation="ir,ro,ni->no">(a, b, x) }'
    model = load_checked(with_weights(text, a=(9, 2), b=(2, 9)))
    assert sum(value.const_value.size for value in model.graph.initializers.values()) == 36


def test_routing_that_never_names_its_predictions_is_fused(load_checked):
    passes = "".join(
        f"""c{k} = Softmax<axis=2>(b{k})
        s{k} = Einsum<equation="nij,nia,ijad->njd">(c{k}, u, w)
        q{k} = ReduceSumSquare(s{k}, last)  r{k} = Sqrt(q{k})  d{k} = Add(q{k}, one)
        f{k} = Div(r{k}, d{k})  v{k} = Mul(s{k}, f{k})
        a{k} = Einsum<equation="ijad,njd,nia->nij">(w, v{k}, u)  b{k + 1} = Add(b{k}, a{k}) """
        for k in range(3)
    )
    text = f"""g (float[1, 6, 4] u) => (float[] v2)
        <int64[1] last = {{-1}}, float one = {{1}}, int64[3] pairs = {{1, 6, 3}}>
        {{ b0 = ConstantOfShape(pairs) {passes} }}"""
    assert op_types(load_checked(with_weights(text, w=(6, 3, 4, 5)))) == ["DynamicRouting"]
