"""Routing and recurrent layers on the cores with no SIMD, at each edge of their unrolling.

The matrix of kernels draws the dialects of routing and the cells, with few layers.
"""

from dataclasses import replace

import numpy as np
import pytest

from capsc.backends.portable.specialized.digits import Digits
from capsc.compiler import pipeline
from capsc.ir.boards import BOARDS
from capsc.ir.targets import TARGETS
from support import layers, recurrent
from support.integer import Graph, assert_exact, device, stimuli
from support.seeds import rng_for_test

ROUTINGS = [
    # Sizes (I, J, Do, Di), the bits of a weight, and the dialect.
    ((5, 9, 7, 4), 8, {"coupling": "leaky"}),  # an odd row, and logits beyond a load's reach
    ((3, 2, 9, 14), 8, {"shared": True}),  # halfwords, a loop over rows, and factors on the stack
    ((6, 3, 2, 5), 4, {"coupling": "sigmoid"}),  # bytes, the last of which is half used
    ((2, 2, 26, 8), 4, {"attention": True, "extras": True}),  # several runs of sums
    ((2, 2, 3, 35), 4, {"softmax_over": "inputs"}),  # a long input capsule
    ((2, 2, 64, 25), 8, {}),  # long capsules on both sides
]


def tied_routing(rng, graph, input_size):
    source = layers.float_routing(rng, (2, 2, 6, input_size))
    source = replace(source, weights=np.tile(source.weights, (5, 1, 1, 1)))
    graph.add(layers.integer_routing(source, 10), graph.input((1, 10, input_size)))


@pytest.mark.parametrize("target", ["cortex-m0plus", "rv32imc"])
def test_routing_is_exact_on_every_path(target):
    rng, graph = rng_for_test(), Graph()
    for sizes, bits, dialect in ROUTINGS:
        source = layers.float_routing(rng, sizes, **dialect)
        op = layers.integer_routing(source, sizes[0], (-0.2, 1), bits=bits)
        graph.add(op, graph.input((1, sizes[0], sizes[3])))
    tied_routing(rng, graph, 16)
    plan = assert_exact(graph.model(), target)
    assert not any(variant.id.startswith("portable.") for variant in plan.variants.values())


@pytest.mark.parametrize(("columns", "bits"), [(8, 8), (6, 8), (3, 8), (8, 4), (4, 4), (5, 4)])
def test_shifted_words_times_factors_give_the_dot_product(columns, bits):
    rng, digits = rng_for_test(), Digits(columns, bits)
    weights = rng.integers(-digits.offset, digits.offset, (50, columns), np.int8)
    x, packed = rng.integers(-32640, 32641, columns), digits.pack(weights)
    total = -digits.offset * x.sum()
    for words, word_columns in zip(packed.T.astype(np.int64), digits.words, strict=True):
        for place, k in enumerate(word_columns):
            total += (words >> bits * place) * (x[k] - (x[k - 1] << bits) * bool(place))
    np.testing.assert_array_equal(total, weights @ x)
    assert packed[0].nbytes == -(-columns * bits // 8)


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m3", "rv32imc"])
def test_the_least_scratch_is_the_portable_kernels(target):
    rng, graph = rng_for_test(), Graph()
    tied_routing(rng, graph, 40)
    recurrent.layer(rng, graph, "GRU", units=13)
    model, scratch = graph.model(), []
    for kernels in ("native", "portable"):
        settings = pipeline.Settings(TARGETS[target], kernels=kernels, optimize="ram")
        scratch.append(pipeline.emit(model, settings)[1].arena_bytes)
    assert scratch[0] <= scratch[1]


def test_cycles_and_stack_on_a_cortex_m0plus():
    """The deepest stack is that of tied weights, with the longest capsule that keeps factors."""
    rng, graph = np.random.default_rng(0), Graph()
    op = layers.integer_routing(layers.float_routing(rng, (32, 10, 6, 4)), 32)
    graph.add(op, graph.input((1, 32, 4)))
    tied_routing(rng, graph, 16)
    recurrent.layer(rng, graph, "LSTM", units=20, batch=1)
    model = graph.model()
    with device(model, "cortex-m0plus", optimization="-O2") as loaded:
        inputs = [x[0].tobytes() for x in stimuli(model).values()]
        profile = loaded.profile(inputs, by_layer=False, board=BOARDS["nucleo-g0b1re"])
    assert profile.total.cycles <= 440_000
    assert profile.stack <= 512
