"""Routings, norms and random graphs as loop nests, against onnxruntime."""

import functools
import warnings

import numpy as np
import pytest

from capsc.backends import backend_for
from capsc.frontends import load_model
from capsc.ir.data import InMemory
from capsc.ir.ops import QNest
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from capsc.passes.layout import lay_out
from capsc.passes.quantize import quantize
from capsc.passes.quantize.calibrate import calibrate
from capsc.passes.simplify import simplify
from support import routings
from support.floats import compiled, decibels, labels, noise, run_float, run_integer, side_by_side
from support.integer import assert_exact
from support.seeds import ROUNDS, pick, rng_for_test


def lowered(build):
    """The integer graph, and the SNR of each output on inputs that int8 holds exactly."""
    net = routings.Net()
    proto = net.model(*build(net))
    feeds = {name: np.rint(x * 127) / np.float32(127) for name, x in noise(proto, 8).items()}
    with warnings.catch_warnings(action="ignore"):
        model = load_model(proto)
    simplify(model)
    ranges = calibrate(model, InMemory(feeds)) | dict.fromkeys(feeds, (-128 / 127, 1))
    integer = lay_out(quantize(model, ranges))
    pairs = zip(run_integer(integer, feeds), run_float(proto, feeds), strict=True)
    return integer, [decibels(got, wanted) for got, wanted in pairs]


named = functools.cache(lambda name: lowered(routings.MODELS[name]))


def nests_of(integer):
    return [layer for layer in layers_of(integer.graph) if isinstance(layer.op, QNest)]


@pytest.mark.parametrize("name", routings.MODELS)
def test_only_the_int8_output_loses_precision(name):
    integer, ratios = named(name)
    assert min(ratios) > 36
    assert len(nests_of(integer)) == 1
    assert set(labels(integer)) <= {"Nest", "Conv", "Copy", "Rescale", "Table"}


@pytest.mark.parametrize("target", ["host", "cortex-m0plus", "cortex-m4", "cortex-m55", "gap8"])
def test_the_c_equals_the_reference(target):
    names = (
        routings.MODELS if target in ("host", "cortex-m4") else ["em", "self_routing", "moments"]
    )
    assert_exact(side_by_side([named(name)[0] for name in names]), target)


def test_a_normalised_image_is_never_copied():
    assert labels(named("instance_norm")[0]) == ["Conv", "Nest"]


def test_windows_that_a_reshape_scrambles_are_stored_and_their_reader_stays_fused():
    def build(net):
        x = net.input(1, 7, 4, 1)
        windows = [x.Slice([start], [start + 3], [1]) for start in (0, 2, 4)]
        poses = net.apply("Concat", *windows, axis=3).reshape(1, 9, 4)
        votes = poses.Einsum(net.weights(9, 4, 8), equation="nid,ide->nie")
        return [votes / votes.Abs().mean(1)]

    integer, (ratio,) = lowered(build)
    assert set(labels(integer)) <= {"Nest", "Copy", "Concat"}
    assert ratio > 36


@pytest.mark.parametrize(("stride", "pad"), [(1, 0), (2, 0), (2, 1)])
def test_a_sum_over_overlapping_windows_normalises_densities_of_any_size(stride, pad):
    def build(net):
        levels = np.linspace(0, -50, 12).reshape(3, 4)
        densities = (net.input(1, 6, 3, 4) * 2 + levels).Exp()
        filters = np.eye(6).reshape(6, 1, 2, 3)
        total = densities.ConvTranspose(filters, strides=[stride] * 2, pads=[0, pad] * 2)
        ends = [2 * stride + 1, 3 * stride + 1]
        under_first_tap = total.Slice([0, 0], ends, [2, 3], [stride] * 2)
        return [densities.Slice([pad], [pad + 1], [1]) / under_first_tap.Max(1e-30)]

    integer, (ratio,) = lowered(build)
    assert set(labels(integer)) <= {"Nest", "Copy"}
    assert ratio > 36
    assert_exact(integer, "host")


def test_tiled_weights_are_stored_once():
    weights = np.tile(np.random.default_rng(0).normal(size=(4, 5, 4, 4)), (3, 1, 1, 1))
    integer, ratios = lowered(functools.partial(routings.inverted_attention, weights=weights))
    assert min(ratios) > 36
    assert nests_of(integer)[0].op.constants.size <= weights.size // 3 + 4 * 16


def test_large_votes_are_computed_again_rather_than_held():
    integer, _ = lowered(functools.partial(routings.em, positions=2, inputs=48, outputs=12))
    variants = backend_for(TARGETS["host"]).variants(nests_of(integer)[0])
    votes_bytes = 2 * 48 * 12 * 16
    assert min(variant.scratch_bytes for variant in variants) < votes_bytes // 2
    assert_exact(integer, "host", {"optimize": "ram"})


def test_what_tuned_kernels_serve_is_left_to_them():
    def build(net):
        x = (net.input(1, 8, 6, 6) + net.input(1, 8, 6, 6)).Relu()
        gated = x * x.mean(2, 3).Conv(net.weights(8, 8, 1, 1)).Sigmoid()
        embedding = gated.Conv(net.weights(8, 8, 1, 1)).mean(2, 3)
        return [embedding / embedding.Abs().sum(1)]

    integer, ratios = lowered(build)
    assert sum("AveragePool" in label for label in labels(integer)) == 2, str(labels(integer))
    assert [layer.input_shapes for layer in nests_of(integer)] == [[(1, 1, 1, 8)]]
    assert min(ratios) > 25


def test_the_winning_class_stays_ahead_of_scores_that_round_alike():
    net = routings.Net()
    proto = net.model((net.input(1, 10).LayerNormalization(np.ones(10)) * 0.5 + 6).Sigmoid())
    feeds = {name: np.rint(x * 127) / np.float32(127) for name, x in noise(proto, 32).items()}
    (got,), (wanted,) = (
        run_integer(compiled(load_model(proto), feeds), feeds),
        run_float(proto, feeds),
    )
    assert np.mean(np.rint(wanted * 255).argmax(-1) == wanted.argmax(-1)) < 0.5
    assert np.mean(got.argmax(-1) == wanted.argmax(-1)) > 0.9
    assert np.abs(got - wanted).max() < 2 / 255


@pytest.mark.parametrize(("activations", "bits"), [("auto", 16), ("8", 8)])
def test_the_few_layers_before_a_long_routing_get_16_bits(activations, bits):
    net = routings.Net()
    features = net.input(1, 2, 3, 12).Conv(net.weights(4, 2, 1, 1)).Relu()
    poses = features.Conv(net.weights(16, 4, 1, 1)).Transpose(perm=[0, 2, 3, 1])
    proto = net.model(*routings.em(net, poses=poses.reshape(1, 3, 12, 1, 4, 4)))
    with warnings.catch_warnings(action="ignore"):
        integer = compiled(load_model(proto), noise(proto, 4), activations=activations)
    assert layers_of(integer.graph)[0].op.bits == bits


STEPS = [
    lambda x, y, axis, c: x + y,
    lambda x, y, axis, c: x - y * c,
    lambda x, y, axis, c: x * y,
    lambda x, y, axis, c: c - x,
    lambda x, y, axis, c: x.Max(y),
    lambda x, y, axis, c: (x * -2).Min(c),
    lambda x, y, axis, c: x / (y * y + 0.5),
    lambda x, y, axis, c: x / (-0.3 - y.Abs().mean(axis)),
    lambda x, y, axis, c: (x * y).sum(axis),
    lambda x, y, axis, c: (x * c).mean(axis),
    lambda x, y, axis, c: (x + y.sum(axis)).mean(axis),
    lambda x, y, axis, c: x - x.ReduceMax([axis]),
    lambda x, y, axis, c: x.ReduceMin([axis]),
    lambda x, y, axis, c: x.ReduceL2([axis]),
    lambda x, y, axis, c: x * (q := (x * x).sum(axis)).Sqrt() / (q + 1),
    lambda x, y, axis, c: (x.Softmax(axis=axis) * y).sum(axis),
    lambda x, y, axis, c: x.LogSoftmax(axis=axis),
    lambda x, y, axis, c: x.Sigmoid() * y.Tanh(),
    lambda x, y, axis, c: x.Softplus() + y.Sigmoid(),
    lambda x, y, axis, c: (x.Abs().Neg().Exp().sum(axis) + 0.01).Log(),
    lambda x, y, axis, c: (x.Relu() + 0.1).Pow(-0.75),
    lambda x, y, axis, c: x.Tanh().Pow(3),
    lambda x, y, axis, c: x.Clip(-0.5, 6) + y.LeakyRelu(alpha=0.2),
    lambda x, y, axis, c: x.PRelu(0.3) + y.Elu(),
    lambda x, y, axis, c: x.Transpose(perm=[0, 2, 1, 3]),
]


@pytest.mark.parametrize("number", range(30 * ROUNDS))
def test_a_random_graph_follows_onnxruntime(number):
    rng = rng_for_test()

    def build(net):
        side = pick(rng, 3, 10)
        x = net.input(1, side, side, 12) * net.weights(12)
        values = [x / x.Abs().mean(3)]
        for _ in range(5):
            other, constant = pick(rng, *values), net.weights(*pick(rng, (), (12,), (side, 1)))
            values.append(pick(rng, *STEPS)(values[-1], other, pick(rng, 1, 2, 3), constant))
        return [values[-1] + values[0] * 0.1]

    integer, (ratio,) = lowered(build)
    assert ratio > 28
    assert nests_of(integer)
