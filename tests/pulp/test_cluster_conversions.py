"""The conversions at typed ports on the cluster, whose cores share rows or parts of a row."""

from support import conversions
from support.integer import Graph, assert_exact, stimuli
from support.seeds import rng_for_test


def test_the_conversions_equal_the_reference():
    rng, graph = rng_for_test(), Graph()
    for generator in (conversions.look_up, conversions.normalize, conversions.to_float):
        for _ in range(5):
            generator(rng, graph)
    model = graph.model()
    assert_exact(model, "gap8", feeds={name: x[:3] for name, x in stimuli(model).items()})
