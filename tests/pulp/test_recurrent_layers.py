"""Recurrent layers on the cluster's RTL, against the reference."""

from dataclasses import replace

import pytest

from capsc.ir.ops import QRecurrent
from capsc.ir.targets import TARGETS
from support import recurrent
from support.integer import Graph, assert_exact, stimuli
from support.seeds import rng_for_test

GAP8 = TARGETS["gap8"]


@pytest.mark.parametrize(
    ("cores", "l1", "schedule"), [(8, 50_000, "resident"), (3, 6_400, "tiles")]
)
def test_recurrent_layers_equal_the_reference(cores, l1, schedule):
    rng, graph = rng_for_test(), Graph()
    for cell, units, batch in [
        ("LSTM", 22, 1),
        ("LSTM", 5, 2),
        ("RNN", 3, 3),
        *[("GRU", 26, 1)] * 2,
    ]:
        recurrent.layer(rng, graph, cell, units, batch)
    chip = replace(GAP8.cluster, l1_bytes=GAP8.cluster.l1_bytes - GAP8.cluster.l1_free + l1)
    model, settings = graph.model(), {"target": replace(GAP8, cluster=chip), "cores": cores}
    feeds = {name: samples[:1] for name, samples in stimuli(model).items()}
    plan = assert_exact(model, "gap8", settings, feeds)
    ids = [v.id for layer, v in plan.variants.items() if isinstance(layer.op, QRecurrent)]
    assert all(each.startswith("pulp.recurrent") for each in ids)
    assert any(schedule in each for each in ids)
