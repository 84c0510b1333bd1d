"""Small integer networks for the memory planner."""

import numpy as np

from capsc.ir.graph import shape_of
from capsc.ir.ops import QRequantize
from support import layers
from support.integer import Graph

SAME = (1, 1, 1, 1)


def chain(*channels, size=24, window=(3, 3), pads=SAME):
    rng, graph = np.random.default_rng(0), Graph()
    x = graph.input((1, size, size, channels[0]))
    for outputs in channels[1:]:
        x = graph.add(layers.conv(rng, shape_of(x)[3], outputs, window, pads=pads), x)
    return graph.model()


def random_network(seed):
    """A tree of strided and padded convolutions, requantizations and reshapes."""
    rng, graph = np.random.default_rng(seed), Graph()
    tensors = [graph.input((1, *rng.integers(4, 20, 2).tolist(), int(rng.integers(1, 5))))]
    for _ in range(rng.integers(2, 10)):
        x = tensors[-1] if rng.random() < 0.75 else tensors[rng.integers(len(tensors))]
        _, height, width, channels = shape_of(x)
        kind = rng.random()
        if kind < 0.2:
            x = graph.add(QRequantize(**layers.requantization(rng, 500, 1, 8)), x)
        else:
            if kind < 0.35:
                x, height, width = (
                    graph.builder.reshape(x, (1, width, height, channels)),
                    width,
                    height,
                )
            window = tuple(int(rng.integers(1, min(size, 4) + 1)) for size in (height, width))
            strides = tuple(rng.choice([1, 1, 2, 3], 2).tolist())
            pads = tuple(rng.integers(0, 3, 4).tolist())
            op = layers.conv(
                rng, channels, int(rng.integers(1, 13)), window, strides=strides, pads=pads
            )
            x = graph.add(op, x)
        tensors.append(x)
    return graph.model()
