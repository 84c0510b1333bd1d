"""Routing that is not recognised compiles op by op, as what it is."""

import pytest

from capsc.frontends import load_model
from capsc.frontends.capsules import unfused_routings
from support import floats, near_misses
from support.dialects import Dialect, Layer
from support.integer import assert_exact

SPELLINGS = [
    Dialect(head="vectors"),
    Dialect(
        front="conv2d", capsules=2, layers=(Layer(weights="ik[jd]", sums="matmul", prior=True),)
    ),
    Dialect(opset=11, layers=(Layer(layout="nijd1", softmax="spelled", gain="root_epsilon"),)),
]


@pytest.mark.parametrize(
    "net",
    [
        near_misses.ClippedFarOut,
        near_misses.EpsilonDiffersByPass,
        near_misses.ExpectationMaximization,
        near_misses.ExtraTerm,
        near_misses.LeakOverInputs,
        near_misses.MaxMinCouplings,
        near_misses.NoSquash,
        near_misses.OneOddPass,
        near_misses.ShowsCouplings,
        near_misses.SoftplusCouplings,
    ],
)
def test_a_near_miss_follows_onnxruntime_and_is_known_as_routing(net):
    proto = net(SPELLINGS[len(net.__name__) % len(SPELLINGS)]).build()
    assert len(unfused_routings(load_model(proto).graph)) == 1
    integer = floats.assert_follows(proto, 30, floats.noise(proto, 32))
    assert "Routing" not in floats.labels(integer)


@pytest.mark.parametrize("target", ["host", "cortex-m4"])
def test_the_c_of_unfused_routing_is_exact(target):
    proto = near_misses.ExpectationMaximization(SPELLINGS[1]).build()
    integer = floats.assert_follows(proto, 28)
    assert_exact(integer, target, feeds=floats.stored(integer, floats.noise(proto, 4, seed=1)))
