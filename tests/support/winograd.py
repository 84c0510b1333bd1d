"""Layers that the Winograd kernel can take, and making it take them whether it pays or not."""

from dataclasses import replace

from capsc.backends.arm.dsp import Dsp, winograd
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from support import layers
from support.integer import Graph
from support.seeds import pick


def tilings(layer, target="cortex-m4"):
    return list(winograd.variants(layer, layer.op, TARGETS[target]))


def force(monkeypatch, choose):
    """Give each layer the tiling that `choose` picks of its own."""
    usual = Dsp.variants

    def variants(backend, layer):
        chosen = replace(choose(tilings(layer, backend.target.name), layer), cycles=0)
        return [chosen, *(replace(v, cycles=1 << 40) for v in usual(backend, layer)[:1])]

    monkeypatch.setattr(Dsp, "variants", variants)


def random_layer(rng):
    """An op that has a tiling, and the shape of its input."""
    while True:
        groups, weight_bits = pick(rng, 1, 1, 1, 2), pick(rng, 8, 8, 4)
        op = layers.conv(
            rng,
            groups * pick(rng, 1, 2, 3, 4, 6, 8, 11, 12, 40),
            groups * pick(rng, 3, 4, 5, 8, 10),
            pick(rng, (3, 3), (1, 5), (7, 2), layers.pair(rng, 1, 5), layers.pair(rng, 1, 9)),
            bits=pick(rng, 8, 8, 16),
            largest=pick(rng, 127, 128) if weight_bits == 8 else 7,
            weight_bits=weight_bits,
            groups=groups,
            strides=pick(rng, (1, 1), (2, 2), layers.pair(rng, 1, 3)),
            dilations=pick(rng, (1, 1), (1, 1), layers.pair(rng, 1, 3)),
            pads=pick(rng, (0, 0, 0, 0), layers.pair(rng, -1, 3) + layers.pair(rng, -1, 3)),
        )
        extra = rng.integers([9, 22]).tolist()
        size = [max(op.span(a) - op.pads[a] - op.pads[a + 2], 2) + extra[a] for a in (0, 1)]
        shape, graph = (1, *size, op.weights.shape[3] * groups), Graph()
        graph.add(op, graph.input(shape))
        if op.macs(shape) < 400_000 and tilings(layers_of(graph.builder.graph)[0]):
            return op, shape


def random_tilings(monkeypatch, rng, count):
    """A model of so many layers, each of which gets a tiling at random."""
    graph = Graph()
    for op, shape in (random_layer(rng) for _ in range(count)):
        graph.add(op, graph.input(shape))
    force(monkeypatch, lambda found, _: pick(rng, *found))
    return graph.model()
