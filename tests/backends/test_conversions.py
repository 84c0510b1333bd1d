"""The conversions at typed ports on 32-bit targets. test_matrix.py has them on the host."""

import pytest

from support import conversions
from support.integer import Graph, assert_exact
from support.seeds import rng_for_test


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m4", "cortex-m55", "rv32imc"])
def test_the_conversions_equal_the_reference(target):
    rng, graph = rng_for_test(), Graph()
    for generator in (conversions.look_up, conversions.normalize, conversions.to_float):
        for _ in range(8):
            generator(rng, graph)
    assert_exact(graph.model(), target, optimization="-O2")
