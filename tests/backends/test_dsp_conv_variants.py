"""Every variant of the direct DSP convolution, whether or not the planner would choose it."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

from capsc.backends.arm.dsp import Dsp
from capsc.backends.arm.dsp.conv import conv
from capsc.ir.boards import BOARDS
from capsc.ir.ops import QConv
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from support import layers, layers_16bit
from support.integer import Graph, assert_exact, device, stimuli
from support.seeds import ROUNDS, pick, rng_for_test


@layers.mixable
def pointwise(rng, graph):
    bits = pick(rng, 8, 8, 4)
    inputs, outputs = pick(rng, 4, 8, 20, 36, 72), pick(rng, 1, 2, 3, 6, 8, 13)
    largest = pick(rng, 127, 128) if bits == 8 else 7
    op = layers.conv(rng, inputs, outputs, (1, 1), largest=largest, weight_bits=bits)
    graph.add(op, graph.input((1, pick(rng, 1, 5, 7), pick(rng, 1, 2, 5, 6, 19), inputs)))


@layers.mixable
def few_inputs(rng, graph, bits):
    """Windows of up to four values."""
    window, inputs = pick(rng, ((1, 1), 3), ((1, 1), 2), ((1, 1), 4), ((2, 2), 1), ((3, 1), 1))
    outputs, shape = pick(rng, 2, 6, 16), (1, 4, pick(rng, 7, 33, 48), inputs)
    if bits == 8:
        op = layers.conv(rng, inputs, outputs, window, pick(rng, 8, 16), largest=128)
        return graph.add(op, graph.input(shape))
    weights = layers_16bit.random_weights(rng, (outputs, *window, inputs))
    return graph.add(layers_16bit.conv_of(rng, weights), layers_16bit.source(graph, shape))


NARROW = layers.convs(widest=36) | layers.convs(weight_bits=4, widest=19) | pointwise()
WIDE = layers_16bit.convs(widest=10) | layers_16bit.convs("pointwise", widest=36)
KINDS = {"im2col_n", "im2col_n_staged", "rows_1", "rows_1_staged", "rows_n_staged", "held"}
NO_CONSTANT_CACHE = replace(BOARDS["nucleo-l4r5zi"], data_cache=None)


def kind(variant):
    """Its id, with any size above 1 left out."""
    return re.sub(r"_(?!1\b|1_)\d+", "_n", variant.id)


@pytest.mark.parametrize("number", range(ROUNDS))
@pytest.mark.parametrize(
    ("target", "generators", "kinds"),
    [
        ("cortex-m4", [NARROW] * 20 + [few_inputs(8)] * 3, KINDS),
        ("cortex-m4", [WIDE] * 16 + [few_inputs(16)] * 3, KINDS | {"in_place"}),
        ("cortex-m33", [NARROW, WIDE] * 5 + [few_inputs(8)], {"rows_n", "held"}),
        ("cortex-m7", [NARROW, WIDE] * 6, {"im2col_n", "rows_n"}),
    ],
    ids=["m4-int8", "m4-int16", "m33", "m7"],
)
def test_each_kind_of_variant_equals_the_reference(target, generators, kinds, number, monkeypatch):
    rng, graph, used, usual = rng_for_test(), Graph(), [], Dsp.variants

    def least_used_kind(backend, layer):
        found = conv(layer, layer.op, backend.target) if isinstance(layer.op, QConv) else []
        if not (direct := [each for each in found if not each.id.startswith("winograd")]):
            return usual(backend, layer)
        chosen = min(
            direct, key=lambda each: (each.id != "held", used.count(kind(each)), rng.random())
        )
        used.append(kind(chosen))
        return [chosen]

    monkeypatch.setattr(Dsp, "variants", least_used_kind)
    for generator in generators:
        generator(rng, graph)
    assert_exact(graph.model(), target)
    assert kinds <= set(used)


def test_pointwise_layers_hardly_wait_for_flash_that_has_no_cache_for_constants():
    """Predicted cycles. Reading the filters from flash for each tile, the first took 2.1 a MAC."""
    rng, graph = np.random.default_rng(0), Graph()
    relu = {"zero_point": -128, "low": -128, "high": 127, "shift": 0}
    limits = {(12, 5, 64, 64): 1.24, (6, 12, 32, 32): 1.32, (2, 64, 3, 16): 2.85}
    for *shape, outputs in limits:
        graph.add(
            replace(layers.conv(rng, shape[2], outputs, (1, 1)), **relu), graph.input((1, *shape))
        )
    model = graph.model()
    with device(model, "cortex-m4", {"ram": 1 << 20}) as loaded:
        feeds = [feed[0].tobytes() for feed in stimuli(model).values()]
        costs = loaded.profile(feeds, board=NO_CONSTANT_CACHE).layers
        names = [layer["name"] for layer in loaded.program.manifest["layers"]]
    for layer, (sizes, limit) in zip(layers_of(model.graph), limits.items(), strict=True):
        cost = costs[names.index(layer.name)]
        assert cost.cycles <= limit * math.prod(sizes), sizes
        assert cost.waits <= 0.1 * cost.cycles, sizes


@pytest.mark.parametrize("target", ["cortex-m33", "cortex-m7", "cortex-m55"])
def test_filters_that_a_cache_holds_or_that_never_wait_are_not_staged(target):
    graph = Graph()
    graph.add(layers.conv(np.random.default_rng(0), 64, 64, (1, 1)), graph.input((1, 8, 8, 64)))
    (layer,) = layers_of(graph.model().graph)
    assert not any("staged" in each.id for each in conv(layer, layer.op, TARGETS[target]))
