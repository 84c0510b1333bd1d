"""Float operators through the whole compiler, against onnxruntime and the standard's own tests."""

import numpy as np
import pytest

import capsc
from capsc.frontends import load_model
from capsc.frontends.capsules import unfused_routings
from capsc.ir.errors import CapscError
from support import floats, node_cases, operator_table
from support.cnns import cnn
from support.floats import assert_follows, model_of
from support.integer import assert_exact


def test_no_node_test_is_wrong_and_the_manual_has_their_counts():
    assert [each.name for each in node_cases.outcomes() if each.verdict == "wrong"] == []
    assert operator_table.PAGE.read_text() == operator_table.page(), "run `make operators`"


# Untrained networks have outputs that hardly vary, and so are rightly warned of.
@pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning", "ignore:The output .* loses")
@pytest.mark.parametrize("first", range(0, 24, 8))
def test_random_cnns_follow_onnxruntime_and_their_c_is_exact(first):
    model = floats.side_by_side([assert_follows(cnn(seed), 25) for seed in range(first, first + 8)])
    for target in ("host", "cortex-m4"):
        assert_exact(model, target)


@pytest.mark.parametrize(
    ("shape", "weights", "settings"),
    [
        ("3,4,9", (5, 4, 3), "strides=[2], pads=[2,0]"),
        ("4,2,7,6", (6, 1, 3, 2), 'group=2, strides=[2,1], auto_pad="SAME_UPPER"'),
        ("2,3,7,5", (4, 3, 1, 3), "strides=[3,2]"),
        ("2,3,8,5", (4, 3, 3, 3), "dilations=[2,1], pads=[1,0,3,1]"),
        ("1,1,12,5,5", (6, 1, 4, 3, 3), "strides=[4,1,1], pads=[0,1,1,0,1,1]"),
        ("2,4,5,4,3", (2, 2, 2, 3, 1), "group=2, dilations=[2,1,1], pads=[1,1,0,2,0,0]"),
    ],
)
def test_a_convolution_may_have_a_batch_or_a_third_axis(shape, weights, settings):
    text = f"""g (float[1,{shape}] x) => (float[1,?] y) {{
        images = Squeeze(x, first)
        made = Conv<{settings}>(images, w, b)
        y = Reshape(made, flat) }}"""
    assert_follows(model_of(text, w=weights, b=weights[:1], first=[0], flat=[1, -1]))


@pytest.mark.parametrize(
    ("shape", "node"),
    [
        ("3,2,6,5", "MaxPool<kernel_shape=[3,2], strides=[2,2], ceil_mode=1>(t)"),
        ("3,2,7", 'AveragePool<kernel_shape=[3], strides=[2], auto_pad="SAME_LOWER">(t)'),
        ("2,2,4,5,3", "AveragePool<kernel_shape=[2,3,2], pads=[1,1,0,0,1,1]>(t)"),
        ("2,3,4,5,3", "GlobalMaxPool(t)"),
        ("1,2,5,4", "MaxPool<kernel_shape=[2,3], strides=[2,2], pads=[1,0,1,0], ceil_mode=1>(t)"),
        ("1,2,4,5", "AveragePool<kernel_shape=[1,2], strides=[2,2], ceil_mode=1>(t)"),
        ("1,7,3,4", "LRN<size=5, alpha=2.0>(t)"),
        ("1,4,3,2", "GroupNormalization<num_groups=2>(t, scale, scale)"),
        ("1,6,4", "LayerNormalization(t, scale)"),
        ("1,6,4", "LpNormalization<axis=1>(t)"),
    ],
)
def test_an_operator_that_is_restated_follows_onnxruntime(shape, node):
    text = f"""g (float[1,{shape}] x) => (float[1,?] y) {{
        t = Squeeze(x, first)
        made = {node}
        y = Reshape(made, flat) }}"""
    assert_follows(model_of(text, scale=(4,), first=[0], flat=[1, -1]))


def refusal(proto, **options):
    with pytest.raises(CapscError) as caught:
        capsc.compile(proto, target="host", **options)
    return caught.value


def test_tokens_are_refused_with_what_to_do_about_their_embedding():
    error = refusal(model_of("g (int64[1,5] x) => (float[1,5,3] y) { y = Gather(w, x) }", w=(9, 3)))
    assert "'x' is not a float tensor" in error.cause
    assert "follows the embedding" in error.next_step


@pytest.mark.parametrize(
    ("first", "reason"),
    [
        ("CumSum(features, axis)", "(CumSum): capsc has no integer kernel"),
        ("my.Op(features)", "(Op): it is not a standard ONNX op (my::Op)"),
        ("Compress(features, mask)", "(Compress): the shape of its result depends on the data"),
    ],
)
def test_one_message_names_every_unsupported_node_and_where_to_cut(first, reason):
    text = f"""g (float[1,8] x) => (float[?] y, float[1,4] z, float[1,4] fine) {{
        features = MatMul(x, w)
        odd = {first}
        sizes = Shape(features)
        ones = ConstantOfShape(sizes)
        bent = Tanh(odd)
        y = ReduceProd(bent)
        moved = Add(features, ones)
        z = Hardmax(moved)
        fine = Sigmoid(features) }}"""
    proto = model_of(text, w=(8, 4), axis=1, mask=[True, False, True, True])
    error = refusal(proto)
    head, *lines = error.cause.splitlines()
    assert head == "capsc cannot compile 3 of the model's nodes:"
    assert reason in lines[0] and "'y' (ReduceProd)" in lines[1] and "'z' (Hardmax)" in lines[2]
    assert error.next_step.endswith("--output 'fine' --output 'features' --output 'moved'.")
    calib = np.ones((1, 8), np.float32)
    assert capsc.compile(proto, target="host", calib=calib, outputs=["fine", "features", "moved"])


def test_unsupported_settings_are_listed_with_unsupported_operators():
    text = """g (float[1,1,4,4] x) => (float[1,1,8,8] y) {
        larger = Resize<mode="cubic">(x, , scales)
        y = Hardmax(larger) }"""
    cause = refusal(model_of(text, scales=[1.0, 1, 2, 2])).cause
    assert "its mode is 'cubic'" in cause and "(Hardmax)" in cause


def test_attention_pooling_is_not_reported_as_unfused_routing():
    text = """g (float[1,6,4] x) => (float[1,1,4] y) {
        logits = MatMul(x, w)
        shares = Softmax<axis=1>(logits)
        weighed = Mul(x, shares)
        y = ReduceSum(weighed, axes) }"""
    proto = model_of(text, w=(4, 1), axes=[1])
    assert_follows(proto)
    assert not unfused_routings(load_model(proto).graph)


@pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")
def test_a_near_tie_that_moves_an_index_does_not_condemn_the_build():
    proto = model_of("g (float[1,3] x) => (int64[1,1] y) { y = ArgMax<axis=1>(x) }")
    feeds = {"x": np.float32([[[0.999, 0, 1]]])}
    assert floats.run_integer(floats.compiled(load_model(proto), feeds), feeds)[0].item() == 0
