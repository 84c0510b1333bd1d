"""What the matrix of kernels does not draw: wide and long recurrent layers."""

import pytest

from capsc.ir.ops import QRecurrent
from capsc.ir.plan import size_of
from support import floats, recurrent
from support.integer import Graph, assert_exact, stimuli
from support.seeds import rng_for_test

LONG = recurrent.model("LSTM", steps=64, units=8, outputs="h", gain=0.3)


@pytest.mark.parametrize("target", ["cortex-m4", "cortex-m55"])
def test_gates_may_lie_beyond_the_reach_of_a_load(target):
    rng, graph = rng_for_test(), Graph()
    recurrent.layer(rng, graph, "LSTM", units=350, batch=1)
    model = graph.model()
    assert_exact(model, target, feeds={name: x[:1] for name, x in stimuli(model).items()})


def test_a_long_sequence_holds_only_a_row_of_its_projection():
    integer = floats.assert_follows(LONG)
    plan = assert_exact(integer, "host")
    (layer,) = (layer for layer in plan.layers if isinstance(layer.op, QRecurrent))
    assert plan.arena_bytes < size_of(layer.inputs[0]) / 4


@pytest.mark.parametrize(("optimize", "is_kept"), [("speed", True), ("ram", False)])
def test_a_cortex_m4_keeps_some_weights_in_ram_unless_ram_is_to_be_saved(optimize, is_kept):
    """The kept weights end within those of the reset gate, whose product is a call of its own."""
    integer = floats.assert_follows(recurrent.model("GRU", steps=16, units=48, gain=0.1))
    plan = assert_exact(integer, "cortex-m4", {"optimize": optimize})
    (layer,) = (layer for layer in plan.layers if isinstance(layer.op, QRecurrent))
    assert (0 < layer.accumulator_bytes < layer.op.weights.size * 2 / 3) == is_kept
