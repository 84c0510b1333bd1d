"""Convolutions at extremes that the random layers of test_matrix.py do not reach."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from capsc.compiler import pipeline
from capsc.ir.targets import TARGETS
from capsc.passes import memory
from support import layers
from support.integer import Graph, assert_exact, assert_exact_and_tuned

FAMILIES = ["host", "cortex-m4", "cortex-m55"]


@pytest.mark.parametrize("seed", range(3))
def test_depthwise_rows_of_many_tiles_equal_the_reference(seed):
    rng, graph = np.random.default_rng(seed), Graph()
    for window, stride in itertools.product([(3, 3), (5, 5), (1, 4), (2, 1)], (1, 2, 3)):
        channels, pads = int(rng.choice([3, 8, 300])), tuple(rng.integers(0, 4, 4).tolist())
        geometry = {"groups": channels, "strides": (stride, stride), "pads": pads}
        op = layers.conv(rng, channels, channels, window, int(rng.choice([8, 16])), **geometry)
        graph.add(op, graph.input((1, 6, int(rng.integers(20, 70)), channels)))
    plan = assert_exact(graph.model(), "cortex-m4")
    assert "dsp.conv.direct" in {variant.id for variant in plan.variants.values()}


@pytest.mark.parametrize("target", FAMILIES)
def test_layers_too_wide_for_an_immediate_offset_equal_the_reference(target):
    rng, graph = np.random.default_rng(0), Graph()
    for largest in (5, 127):
        wide_input = layers.conv(rng, 700, 5, (3, 2), largest=largest, strides=(1, 2))
        graph.add(wide_input, graph.input((1, 3, 9, 700)))
    graph.add(layers.conv(rng, 300, 3, (3, 3), largest=128), graph.input((1, 3, 5, 300)))
    graph.add(layers.conv(rng, 3, 4100, (1, 1)), graph.input((1, 1, 5, 3)))
    wide_depthwise = layers.conv(rng, 2100, 2100, (2, 2), bits=16, groups=2100)
    graph.add(wide_depthwise, graph.input((1, 2, 6, 2100)))
    assert_exact_and_tuned(graph.model(), target)


@pytest.mark.parametrize(("largest", "weight_bits"), [(127, 8), (128, 8), (7, 4)])
def test_dense_layers_that_read_their_input_in_place_equal_the_reference(
    largest, weight_bits, monkeypatch
):
    monkeypatch.setattr(
        memory, "chosen", lambda options, room: min(options, key=lambda o: o.scratch_bytes)
    )
    rng, graph = np.random.default_rng(0), Graph()
    for depth, outputs in ((4, 3), (28, 9), (36, 4), (68, 6), (100, 1), (2204, 7), (5000, 5)):
        op = layers.conv(rng, depth, outputs, (1, 1), largest=largest, weight_bits=weight_bits)
        graph.add(op, graph.input((1, 1 + depth % 3, 1, depth)))
    plan = assert_exact(graph.model(), "cortex-m4", {"optimize": "ram"})
    assert {variant.id for variant in plan.variants.values()} <= {
        "dsp.conv.in_place",
        "dsp.dense.in_place",
    }


def test_by_default_a_wide_dense_layer_keeps_no_copy_of_its_input():
    rng, graph = np.random.default_rng(0), Graph()
    x = graph.add(layers.conv(rng, 8, 4000, (3, 3)), graph.input((1, 3, 3, 8)))
    graph.add(layers.conv(rng, 4000, 10, (1, 1)), x)
    _, plan = pipeline.emit(graph.model(), pipeline.Settings(TARGETS["cortex-m4"]))
    assert plan.arena_bytes < 4500


@pytest.mark.parametrize("depth", [512, 520, 1020, 1100, 5000])
def test_sums_on_either_side_of_24_bits_are_exact(depth):
    op = layers.conv(np.random.default_rng(0), depth, 4, (1, 1))
    weights = np.full_like(op.weights, 127) * np.int8([1, 1, -1, -1])[:, None, None, None]
    plain = {"zero_point": 0, "low": -128, "high": 127, "bias": np.zeros(4, np.int32)}
    op = replace(op, weights=weights, multiplier=np.full(4, 2**25 // depth, np.int32), **plain)
    graph = Graph()
    graph.add(op, graph.input((1, 1, 3, depth)))
    assert_exact_and_tuned(graph.model(), "cortex-m4")


def test_a_bias_beyond_24_bits_is_exact():
    op = layers.conv(np.random.default_rng(0), 6, 4, (1, 1))
    bias = np.int32([1, -1, -1, 1]) << 26
    op = replace(op, bias=bias, multiplier=np.full(4, 5000, np.int32), low=-128, high=127)
    graph = Graph()
    graph.add(op, graph.input((1, 1, 3, 6)))
    assert_exact_and_tuned(graph.model(), "cortex-m4")
