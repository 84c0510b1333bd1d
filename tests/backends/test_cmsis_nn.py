"""Calls to the real CMSIS-NN against the reference. Set CMSIS_NN_DIR to try another version."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from capsc.backends import select_kernels
from capsc.backends.arm.cmsis_nn.passes import round_as_library
from capsc.ir import reference
from capsc.ir.builder import qparams
from capsc.ir.ops import CmsisAveragePool, CmsisSoftmax, QAdd, QMaxPool
from capsc.ir.plan import layers_of
from capsc.ir.quantization import QuantParams, set_qparams
from capsc.ir.targets import TARGETS
from support import cmsis_nn, layers
from support.integer import Graph, assert_exact, stimuli

CHANNELS = [1, 2, 3, 4, 5, 8, 16, 19, 36]


def geometry(rng, window, dilated):
    """Any padding that leaves a window on the image, and cropping at the far ends."""
    dilations = rng.integers(1, 4, 2) if dilated else np.ones(2, int)
    spans = (np.array(window) - 1) * dilations + 1
    pads = [*rng.integers(0, spans), *rng.integers(-2, spans)] if rng.random() < 0.7 else [0] * 4
    fields = {"strides": rng.choice([1, 1, 2, 3], 2), "dilations": dilations, "pads": pads}
    return {name: tuple(map(int, values)) for name, values in fields.items()}


def image_for(rng, graph, op, channels):
    least = [max(op.span(a) - op.pads[a] - op.pads[a + 2], op.span(a)) for a in (0, 1)]
    extra = rng.choice([0, 1, 3]), rng.choice([0, 1, 2, 7, 12])
    return graph.input((1, *map(int, np.add(least, extra)), channels))


def add_conv(rng, graph):
    window = [(1, 1), (1, int(rng.integers(2, 6))), tuple(rng.integers(1, 6, 2))][rng.integers(3)]
    inputs, outputs = map(int, rng.choice(CHANNELS, 2))
    op = layers.conv(rng, inputs, outputs, window, **geometry(rng, window, rng.random() < 0.2))
    graph.add(op, image_for(rng, graph, op, inputs))


def add_depthwise(rng, graph):
    window = (3, 3) if rng.random() < 0.6 else tuple(rng.integers(1, 6, 2))
    inputs, times = int(rng.choice([*CHANNELS[1:], 130])), int(rng.choice([1, 1, 1, 1, 2, 4]))
    settings = geometry(rng, window, rng.random() < 0.2)
    op = layers.conv(rng, inputs, inputs * times, window, groups=inputs, **settings)
    graph.add(op, image_for(rng, graph, op, inputs))


def add_dense(rng, graph):
    inputs, outputs = map(int, rng.choice([*CHANNELS, 300], 2))
    op = layers.conv(rng, inputs, outputs, (1, 1), largest=128)
    op = replace(op, multiplier=op.multiplier[:1].repeat(outputs))
    graph.add(op, graph.input((1, 1, 1, inputs)))


def add_pools(rng, graph):
    size = tuple(rng.integers(1, 5, 2).tolist())
    for kind, clamp in ((QMaxPool, {}), (CmsisAveragePool, {"low": -100, "high": 90})):
        op = kind(size=size, **geometry(rng, size, False), **clamp)
        graph.add(op, image_for(rng, graph, op, int(rng.choice(CHANNELS))))


def add_sum(rng, graph):
    shape = (1, 2, *map(int, rng.choice(CHANNELS, 2)))
    inputs, weights = [graph.input(shape) for _ in "ab"], (1 << 14, int(rng.integers(-16384, 9999)))
    for x in inputs:
        set_qparams(x, QuantParams(1.0, int(rng.choice([-128, 127, rng.integers(-128, 128)]))))
    bias = -sum(weight * qparams(x).zero_point for weight, x in zip(weights, inputs, strict=True))
    graph.add(QAdd(weights=weights, bias=bias, **layers.requantization(rng, 3e6, 1, 8)), *inputs)


def softmax(size, scale):
    fraction, shift = math.frexp(scale * 2**26)
    return CmsisSoftmax(size=size, multiplier=int(fraction * 2**31), shift=shift)


def add_softmax(rng, graph):
    size = int(rng.choice([1, 2, 3, 4, 10, 12, 37, 255]))
    graph.add(softmax(size, 10 ** rng.uniform(-4, 1)), graph.input((1, 2, 9, size)))


def add_chain(rng, graph):
    """Windows over windows, so large that by rows they are rings."""
    x = graph.input((1, 40, 9, 1))
    for inputs, outputs, groups in ((1, 96, 1), (96, 96, 96), (96, 2, 1)):
        op = layers.conv(rng, inputs, outputs, (3, 3), groups=groups, pads=(1, 1, 1, 1))
        x = graph.add(op, x)
    graph.add(QMaxPool(size=(3, 2), strides=(2, 1)), x)


def mixed_model(seed, rounds, *more):
    rng, graph = np.random.default_rng(seed), Graph()
    for add in [add_conv, add_depthwise] * 3 * rounds:
        add(rng, graph)
    for add in [add_dense, add_pools, add_sum, add_softmax] * rounds + list(more):
        add(rng, graph)
    model = graph.model()
    round_as_library(model)
    return model


def library_calls(model):
    kernels = select_kernels(layers_of(model.graph), TARGETS["cortex-m4"], "cmsis-nn")
    return Counter(variants[0].library_call for variants in kernels.values())


def check(model, target, **options):
    """A layer fails if the library's own size function asks for more scratch than it has."""
    flags = ("-fsanitize=address", "-Wall", "-Werror") if target == "host" else ()
    settings = {"kernels": "cmsis-nn"}
    plan = assert_exact(model, target, settings, library=cmsis_nn(), **{"flags": flags, **options})
    assert all(variant.library_call for variant in plan.variants.values())


@pytest.mark.parametrize("calls", ["whole layers", "rows"])
@pytest.mark.parametrize("target", ["host", "cortex-m4", "cortex-m55"])
def test_each_family_equals_the_reference(target, calls, monkeypatch):
    if calls == "rows":
        monkeypatch.setattr(
            "capsc.backends.arm.cmsis_nn.passes.call_at_once", lambda model, at_once: None
        )
    model = mixed_model(len(target + calls), 2 if calls == "rows" else 5, add_chain)
    check(model, target)
    convolutions = [layer for layer in layers_of(model.graph) if "Conv" in layer.name]
    assert {layer.by_rows for layer in convolutions} == {calls == "rows"}


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m7", "cortex-m33", "cortex-m85"])
def test_every_other_core_has_the_scratch_that_the_library_asks_for(target):
    check(mixed_model(1, 1), target)


def test_clang_with_no_libc_headers_builds_the_vector_softmax_that_gcc_12_skips():
    check(mixed_model(2, 1, *[add_softmax] * 6), "cortex-m55", compiler="zig")


@pytest.mark.parametrize("target", ["cortex-m4", "cortex-m55"])
def test_the_librarys_other_rounding_mode_gives_the_same_bytes(target):
    check(mixed_model(3, 1), target, flags=["-DCMSIS_NN_USE_SINGLE_ROUNDING"])


def test_layers_that_the_library_would_get_wrong_are_left_to_our_kernels():
    rng, graph = np.random.default_rng(0), Graph()
    for op in (
        layers.conv(rng, 4, 4, (3, 3), groups=2),
        layers.conv(rng, 4, 4, (3, 3), bits=16),
        layers.conv(rng, 4, 4, (3, 3), pads=(-1, 0, 0, 0)),
        layers.conv(rng, 4, 4, (1, 1), pads=(0, 0, 1, 1)),
        layers.conv(rng, 4, 4, (3, 3), largest=7, weight_bits=4),
        QMaxPool(size=(2, 2), dilations=(2, 2)),
    ):
        graph.add(op, graph.input((1, 5, 5, 4)))
    assert library_calls(graph.model()) == {None: 6}


@pytest.mark.parametrize("scale", [1e-4, 0.02, 0.3, 9])
def test_the_fixed_point_softmax_is_within_a_step_of_the_real_one(scale):
    graph = Graph()
    graph.add(softmax(10, scale), graph.input((1, 200, 10)))
    model = graph.model()
    feeds = stimuli(model)
    x = feeds["x"] * float(scale)
    powers = np.exp(x - x.max(-1, keepdims=True))
    wanted = np.minimum(256 * powers / powers.sum(-1, keepdims=True) - 128, 127)
    np.testing.assert_allclose(reference.evaluate(model, feeds)[0], wanted, atol=0.51)
