"""Every variant of the direct DSP convolution, whether or not the planner would choose it."""

import re

import pytest

from capsc.backends.arm.dsp import Dsp
from capsc.backends.arm.dsp.conv import conv
from capsc.ir.ops import QConv
from support import layers, layers_16bit
from support.integer import Graph, assert_exact
from support.seeds import ROUNDS, pick, rng_for_test


@layers.mixable
def pointwise(rng, graph):
    bits = pick(rng, 8, 8, 4)
    inputs, outputs = pick(rng, 4, 8, 20, 36, 72), pick(rng, 1, 2, 3, 6, 8, 13)
    largest = pick(rng, 127, 128) if bits == 8 else 7
    op = layers.conv(rng, inputs, outputs, (1, 1), largest=largest, weight_bits=bits)
    graph.add(op, graph.input((1, pick(rng, 1, 5, 7), pick(rng, 1, 2, 5, 6, 19), inputs)))


NARROW = layers.convs(widest=36) | layers.convs(weight_bits=4, widest=19) | pointwise()
WIDE = layers_16bit.convs(widest=10) | layers_16bit.convs("pointwise", widest=36)


def kind(variant):
    """Its id, with any size above 1 left out."""
    return re.sub(r"_(?!1\b|1_)\d+", "_n", variant.id)


@pytest.mark.parametrize("number", range(ROUNDS))
@pytest.mark.parametrize("target", ["cortex-m4", "cortex-m7"])
@pytest.mark.parametrize("generator", [NARROW, WIDE], ids=["int8", "int16"])
def test_each_kind_of_variant_equals_the_reference(generator, target, number, monkeypatch):
    rng, graph, used, usual = rng_for_test(), Graph(), [], Dsp.variants

    def least_used_kind(backend, layer):
        found = conv(layer, layer.op, backend.target) if isinstance(layer.op, QConv) else []
        if not found:
            return usual(backend, layer)
        chosen = min(found, key=lambda variant: (used.count(kind(variant)), rng.random()))
        used.append(kind(chosen))
        return [chosen]

    monkeypatch.setattr(Dsp, "variants", least_used_kind)
    for _ in range(20):
        generator(rng, graph)
    assert_exact(graph.model(), target)
    assert any(each.endswith("staged") for each in used) or target == "cortex-m7"
