"""Leaky and sigmoid couplings on each family of kernels. The matrix draws them by chance."""

from dataclasses import replace

import numpy as np
import pytest

from support import layers
from support.integer import Graph, assert_exact, stimuli

LAYERS = [((19, 10, 6, 4), False), ((9, 27, 2, 3), True), ((3, 1, 2, 8), False)]
"""Sizes, and whether there are a prior and a bias. On PULP, only the others run in assembly."""


@pytest.mark.parametrize("target", ["host", "cortex-m4", "cortex-m55", "gap8"])
def test_they_equal_the_reference(target):
    rng, graph = np.random.default_rng(0), Graph()
    for coupling in ("leaky", "sigmoid"):
        for sizes, extras in LAYERS:
            source = layers.float_routing(
                rng, sizes, extras=extras, coupling=coupling, bias_in="last"
            )
            op = layers.integer_routing(source, sizes[0])
            graph.add(replace(op, input_zero_point=0), graph.input((1, sizes[0], sizes[3])))
    model = graph.model()
    assert_exact(model, target, feeds={name: x[:2] for name, x in stimuli(model).items()})
