"""Cross-layer equalization keeps the float outputs, and brings the integer ones closer."""

import numpy as np
import pytest

from capsc.compiler.folder.choices_file import read_choices
from capsc.frontends import load_model
from capsc.ir.builder import qparams
from capsc.ir.data import InMemory
from capsc.ir.ops import to_proto
from capsc.ir.plan import layers_of
from capsc.passes.simplify import simplify
from capsc.passes.tune.equalize import equalize
from support import floats
from support.cnns import cnn

LOUDNESS = np.array([3, 0.3, 0.1, 0.03])[:, None, None, None]


def uneven(between):
    """The first layer has one loud channel, and the last gives all four the same weight."""
    text = f"""g (float[1,3,6,6] x) => (float[] y) {{
        a = Conv(x, first)  {between}  y = Conv(b, last) }}"""
    rng = np.random.default_rng(1)
    return floats.model_of(
        text,
        first=rng.normal(size=(4, 3, 1, 1)) * LOUDNESS,
        other=rng.normal(size=(4, 3, 1, 1)) * LOUDNESS,
        last=rng.normal(size=(5, 4, 1, 1)) / LOUDNESS.transpose(1, 0, 2, 3),
        depthwise=np.full((4, 1, 3, 3), 0.2),
        border=[0, 0, 1, 1, 0, 0, 1, 1],
        zero=0.0,
        six=6.0,
    )


def equalized(proto, count=32):
    """Whether anything changed. The outputs must not, even on inputs far beyond those seen."""
    model = load_model(proto)
    simplify(model)
    before = to_proto(model)
    changed = equalize(model, InMemory(floats.noise(proto, count)))
    loud = {name: 9 * x for name, x in floats.noise(proto, 2, seed=1).items()}
    wanted, got = floats.run_float(before, loud), floats.run_float(to_proto(model), loud)
    assert min(map(floats.decibels, got, wanted)) > 80
    return changed


@pytest.mark.parametrize(
    ("between", "layers"),
    [
        ("c = Relu(a)  b = MaxPool<kernel_shape=[2,2]>(c)", 3),
        ("c = Clip(a, zero, six)  d = Conv<group=4>(c, depthwise)  b = Clip(d, zero, six)", 3),
        ("c = Conv(x, other)  b = Add(a, c)", 4),
        ("c = Conv(x, other)  d = Sigmoid(c)  b = Mul(d, a)", 5),
    ],
)
def test_quiet_channels_keep_their_precision_at_no_cost_in_layers(between, layers):
    proto = uneven(between)
    assert equalized(proto)
    integer = floats.assert_follows(proto, 30, floats.noise(proto, 32), activations="8")
    assert len(floats.labels(integer)) == layers
    with pytest.raises(AssertionError):
        floats.assert_follows(proto, 30, floats.noise(proto, 15), activations="8")


@pytest.mark.parametrize(
    "between",
    [
        "b = Tanh(a)",
        "b = Pad(a, border, six)",
        "b = Mul(a, a)",
        "c = Conv(x, other)  d = Tanh(c)  b = Add(a, d)",
        "c = Transpose<perm=[0,1,3,2]>(a)  d = Softmax<axis=1>(c)  b = Add(a, d)",
    ],
)
def test_a_channel_is_left_if_a_factor_would_not_pass_through(between):
    assert not equalized(uneven(between))


@pytest.mark.filterwarnings("ignore:The output")
def test_a_build_with_narrow_weights_is_not_equalized():
    proto = uneven("b = Relu(a)")

    def first_gains(bits):
        choices = read_choices({"y": {"bits": bits}}).choices
        integer = floats.compiled(load_model(proto), floats.noise(proto, 32), choices=choices)
        return layers_of(integer.graph)[0].op.multiplier

    assert np.ptp(np.log(first_gains(8))) < np.ptp(np.log(first_gains(4))) - 1


def test_random_cnns_keep_their_outputs():
    assert sum(equalized(cnn(seed), 16) for seed in range(100, 140)) > 10


@pytest.mark.parametrize(
    ("scale", "offset", "noise"), [(255, 0, 1e-6), (64, -100, 1e-6), (128, -127.5, 0.09)]
)
def test_pixels_are_not_rounded_more_than_they_must_be(scale, offset, noise):
    pixels = np.random.default_rng(0).integers(0, 256 if offset else 240, (8, 1, 3, 6, 6))
    x = ((pixels + offset) / scale).astype(np.float32)
    on = qparams(floats.compiled(load_model(uneven("b = Tanh(a)")), {"x": x}).graph.inputs[0])
    assert np.square((on.dequantize(on.quantize(x)) - x) * scale).mean() < noise
