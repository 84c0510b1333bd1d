"""Weights of 4 bits take half the flash, and are exact at extremes that test_matrix.py misses."""

from dataclasses import replace

import numpy as np
import pytest

from capsc.compiler import pipeline
from capsc.ir.targets import TARGETS
from support import layers
from support.integer import Graph, assert_exact_and_tuned

FAMILIES = ["host", "cortex-m4", "cortex-m55"]


@pytest.mark.parametrize("target", FAMILIES)
def test_routing_is_exact_at_every_level_and_size_of_input(target):
    rng, graph = np.random.default_rng(0), Graph()
    for size in (*range(1, 13), 80, 81):
        op = layers.integer_routing(layers.float_routing(rng, (5, 3, 3, size)), 5, (0, 1), bits=4)
        weights = rng.integers(-8, 8, op.weights.shape).astype(np.int8)
        op = replace(op, weights=weights, capsule_scale=op.capsule_scale // 3)
        graph.add(op, graph.input((1, 5, size)))
    assert_exact_and_tuned(graph.model(), target)


@pytest.mark.parametrize("target", FAMILIES)
def test_depthwise_layers_and_sums_beyond_24_bits_are_exact(target):
    rng, graph = np.random.default_rng(0), Graph()
    depthwise = layers.conv(rng, 6, 6, (3, 3), largest=7, weight_bits=4, groups=6)
    graph.add(depthwise, graph.input((1, 4, 5, 6)))
    deep = layers.conv(rng, 10000, 4, (1, 1), largest=7, weight_bits=4)
    weights = np.full_like(deep.weights, 7) * np.int8([1, 1, -1, -1])[:, None, None, None]
    deep = replace(deep, weights=weights, multiplier=np.full(4, 50000, np.int32), shift=0)
    graph.add(replace(deep, zero_point=0, low=-128, high=127), graph.input((1, 1, 3, 10000)))
    assert_exact_and_tuned(graph.model(), target)


@pytest.mark.parametrize("target", FAMILIES)
def test_a_weight_takes_half_a_byte(target):
    rng = np.random.default_rng(0)
    conv = layers.conv(rng, 16, 8, (3, 3), largest=7)
    routing = layers.integer_routing(layers.float_routing(rng, (20, 10, 6, 4)), 20, bits=4)

    def weight_bytes(op, shape, bits):
        graph = Graph()
        graph.add(replace(op, weight_bits=bits), graph.input(shape))
        program, _ = pipeline.emit(graph.model(), pipeline.Settings(TARGETS[target]))
        return sum(program.weight_bytes.values())

    for op, shape in ((conv, (1, 4, 4, 16)), (routing, (1, 20, 4))):
        assert weight_bytes(op, shape, 8) - weight_bytes(op, shape, 4) == op.weights.size // 2
