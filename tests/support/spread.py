"""A small model that reaches many kernels: one random layer for each kind of variant."""

import copy
import re

import numpy as np

from capsc.ir.builder import qparams
from capsc.ir.ops import QConv
from capsc.ir.plan import layers_of, size_of
from support import layers
from support.generators import GENERATORS
from support.integer import Graph
from support.seeds import rng_for_test

_DRAWS, _CONV_DRAWS = 4, 40
_MOST_MACS, _MOST_BYTES = 15_000, 2000


def kind_of(variant):
    """Its id, less any sizes at the end."""
    return re.sub(r"_[\dx_]+$", "", variant.id)


def kernel_of(variant):
    return ".".join(variant.id.split(".")[:2])


def _common_convs(graph):
    """Shapes that have kernels of their own, and that a small random layer seldom has."""
    rng, same = np.random.default_rng(0), {"pads": (1, 1, 1, 1)}
    graph.add(layers.conv(rng, 16, 16, (3, 3), **same), graph.input((1, 4, 8, 16)))
    graph.add(layers.conv(rng, 8, 8, (3, 3), groups=8, **same), graph.input((1, 4, 8, 8)))
    graph.add(layers.conv(rng, 16, 8, (1, 1)), graph.input((1, 4, 8, 16)))
    graph.add(layers.conv(rng, 64, 11, (1, 1)), graph.input((1, 1, 1, 64)))


def spread(backend, kernels):
    """Layers for those kernels, which differ in their fastest variant or their input's width."""
    rng, graph, seen = rng_for_test(), Graph(), set()
    names = {kernel.name for kernel in kernels}
    _common_convs(graph)
    for op in sorted({op for kernel in kernels for op in kernel.ops}, key=lambda op: op.__name__):
        for _ in range(_CONV_DRAWS if op is QConv else _DRAWS):
            before, trial = copy.deepcopy(rng), Graph()
            GENERATORS[op](rng, trial)
            layer = layers_of(trial.builder.graph)[-1]
            size = max(map(size_of, (*layer.inputs, *layer.outputs)))
            if size > _MOST_BYTES or layer.op.macs(*layer.input_shapes) > _MOST_MACS:
                continue
            fastest = min(backend.variants(layer), key=lambda variant: variant.cycles)
            key = type(layer.op), kind_of(fastest), qparams(layer.inputs[0]).bits
            if key not in seen and kernel_of(fastest) in names:
                seen.add(key)
                GENERATORS[op](before, graph)
    return graph.model()
