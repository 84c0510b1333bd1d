"""Pools and sums that run by rows, through line buffers."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given

from capsc.compiler import pipeline
from capsc.ir import reference
from capsc.ir.graph import shape_of
from capsc.ir.ops import QAveragePool, QMaxPool
from capsc.ir.targets import TARGETS
from capsc.passes.fuse.running_pools import run_pools_by_rows
from support import layers
from support.generators import global_pools
from support.integer import Graph, assert_exact, device, stimuli


@layers.builds(2)
@given(model=layers.graphs(partial(global_pools, running=False), 6))
def test_pools_that_run_by_rows_equal_whole_pools(model):
    feeds = stimuli(model)
    before = reference.evaluate(model, feeds)
    run_pools_by_rows(model)
    assert all("Running" in value.producer().op_type for value in model.graph.outputs)
    np.testing.assert_equal(reference.evaluate(model, feeds), before)


def test_the_input_of_a_global_pool_is_never_held_whole():
    rng, graph = np.random.default_rng(0), Graph()
    x = graph.add(layers.conv(rng, 1, 64, (3, 3)), graph.input((1, 22, 12, 1)))
    graph.add(QAveragePool(size=(20, 10), **layers.requantization(rng, 25000, 1, 8)), x)
    model = graph.model()
    run_pools_by_rows(model)
    _, plan = pipeline.emit(model, pipeline.Settings(TARGETS["cortex-m4"], optimize="ram"))
    assert plan.buffer(x).size == 10 * 64
    feeds = stimuli(model)
    with device(model, "cortex-m4") as loaded:
        traced = loaded.trace([feed[0].tobytes() for feed in feeds.values()])
    assert traced[1] == reference.evaluate(model, feeds)[0][0].tobytes()


@pytest.mark.parametrize("target", ["host", "cortex-m4", "cortex-m55"])
def test_a_residual_block_and_its_pool_run_in_the_convolutions_rows(target):
    rng, graph, same = np.random.default_rng(0), Graph(), (1, 1, 1, 1)
    x = graph.add(layers.conv(rng, 1, 16, (3, 3), pads=same), graph.input((1, 23, 21, 1)))
    y = graph.add(layers.conv(rng, 16, 16, (3, 3), pads=same), x)
    pooled = graph.add(
        QMaxPool(size=(3, 3), strides=(2, 2), pads=same), graph.add(layers.weighted_sum(rng), y, x)
    )
    model = graph.model()
    program, plan = pipeline.emit(model, pipeline.Settings(TARGETS[target], optimize="ram"))
    held = [plan.buffer(layer.output).size // (21 * 16) for layer in plan.layers[:3]]
    assert (held, shape_of(pooled)) == ([3, 1, 3], (1, 12, 11, 16))
    assert ("sel " in program.files.get("model_kernels.S", "")) == (target == "cortex-m4")
    assert_exact(model, target)
