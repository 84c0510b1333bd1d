"""What stays a loop, and that the loop computes what its source does."""

import numpy as np
import onnx
import pytest

from capsc.frontends import load_model
from capsc.ir.errors import CapscError
from capsc.ir.ops import FloatLoop, to_proto
from capsc.ir.quantization import store_ranges
from support import floats, loops
from support.graphs import only, op_types


def assert_same(model, source):
    feeds = floats.noise(source, 2)
    ours, theirs = (floats.run_float(each, feeds) for each in (to_proto(model), source))
    for got, wanted in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("source", "outside"),
    [
        (loops.loop(8), []),
        (loops.scan(8), []),
        (loops.scan(8, backwards=True), ["Gather", "Gather"]),
        (loops.scattering(8), []),
        (loops.unrolled(8), []),
        (loops.two_states(8), ["MatMul"]),
        (loops.convolutional(8), []),
    ],
)
def test_every_step_is_in_the_loop(source, outside):
    model = load_model(source)
    assert sorted(op_types(model)) == sorted(["FloatLoop", *outside])
    assert only(model, FloatLoop).iterations == 8
    assert_same(model, source)


def test_a_learned_initial_state_is_recovered():
    source = loops.loop(9, h0=(1, 8))
    model = load_model(source)
    assert only(model, FloatLoop).iterations == 9
    assert_same(model, source)


def test_a_short_loop_is_unrolled():
    assert op_types(load_model(loops.loop(7))).count("Tanh") == 7


def test_a_step_with_other_weights_stays_outside():
    source = loops.unrolled(12)
    (product,) = [node for node in source.graph.node if node.output == ["h3b"]]
    product.input[1] = "other"
    source.graph.initializer.append(onnx.numpy_helper.from_array(np.eye(8, dtype="f"), "other"))
    model = load_model(source)
    assert only(model, FloatLoop).iterations == 9
    assert_same(model, source)


def test_a_sum_of_separate_terms_is_no_loop():
    terms = " ".join(f"t{n} = MatMul(x, w{n}) s{n + 1} = Add(s{n}, t{n})" for n in range(12))
    text = f"m (float[1,4] x) => (float[1,4] s12) {{ s0 = Relu(x) {terms} }}"
    model = load_model(floats.model_of(text, **{f"w{n}": (4, 4) for n in range(12)}))
    assert "FloatLoop" not in op_types(model)


def test_ranges_that_were_stored_for_unrolled_steps_keep_them():
    model = load_model(loops.loop(7))
    store_ranges(model, {"x": (-1, 1)})
    source = loops.unrolled(8)
    source.metadata_props.extend(to_proto(model).metadata_props)
    assert "FloatLoop" not in op_types(load_model(source))


def test_a_stored_loop_opens_unchanged_and_a_damaged_one_is_refused():
    stored = to_proto(load_model(loops.scan(8)))
    assert_same(load_model(stored), loops.scan(8))
    (body,) = [each for each in stored.graph.initializer if each.name.endswith("body_model")]
    body.raw_data = bytes(len(body.raw_data))
    with pytest.raises(CapscError, match="damaged"):
        load_model(stored)


def test_a_sequence_that_tensorflow_reverses_is_a_gather():
    text = """m (float[1,5,2] x) => (float[1,5,2] y) {
        y = ReverseSequence<batch_axis=0, time_axis=1>(x, lengths) }"""
    source = floats.model_of(text, lengths=[4])
    model = load_model(source)
    assert op_types(model) == ["Gather"]
    assert_same(model, source)
