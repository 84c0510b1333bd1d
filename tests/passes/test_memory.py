from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from capsc import backends
from capsc.compiler import pipeline
from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.ops import QRequantize, QRunningMaxPool
from capsc.ir.plan import Buffer, layers_of, size_of
from capsc.ir.targets import TARGETS
from capsc.passes.memory import Planner
from support import layers
from support.integer import Graph, assert_exact
from support.memory import check_plan
from support.networks import chain, random_network
from support.two_outputs import running_maximum, without_kernels

M4 = TARGETS["cortex-m4"]


def planner(model):
    kernels = backends.select_kernels(layers_of(model.graph), M4)
    return Planner(model.graph, kernels)


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_no_plan_overwrites_a_live_byte_or_beats_its_lower_bound(seed):
    model = random_network(seed)
    plans = planner(model)
    fastest, smallest = plans.fastest(), plans.smallest()
    between = plans.within((fastest.arena_bytes + smallest.arena_bytes) // 2)
    for plan in (fastest, between, smallest):
        check_plan(model.graph, plan)
        assert plan.lower_bound <= plan.arena_bytes
    assert smallest.arena_bytes <= between.arena_bytes <= fastest.arena_bytes
    assert plans.within(smallest.arena_bytes - 1) is None


@pytest.mark.parametrize("seed", range(4))
def test_fused_and_overlapped_buffers_give_the_references_bytes(seed):
    assert_exact(random_network(seed), "cortex-m4", {"optimize": ("speed", "ram")[seed % 2]})


def test_the_checker_catches_a_line_buffer_that_is_one_row_short():
    model = chain(1, 16, 16, 1)
    plan = planner(model).smallest()
    middle = plan.layers[0].output
    lines = plan.buffers[middle]
    short = {**plan.buffers, middle: Buffer(lines.offset, lines.size - 24 * 16)}
    with pytest.raises(AssertionError, match="overwritten"):
        check_plan(model.graph, replace(plan, buffers=short))


def test_wide_tensors_between_narrow_ones_never_exist_whole():
    plans = planner(chain(1, 32, 32, 1))
    smallest, fastest = (
        [plan.buffers[layer.output].size // (24 * 32) for layer in plan.layers[:2]]
        for plan in (plans.smallest(), plans.fastest())
    )
    assert smallest == [3, 3]
    assert max(fastest) <= 12, "blocks of rows leave half of the 24 out"


def test_an_output_overlaps_its_input():
    model = chain(16, 16, size=40)
    assert planner(model).smallest().arena_bytes < 1.1 * size_of(model.graph.inputs[0])


def test_a_requantization_works_in_place():
    graph = Graph()
    graph.add(QRequantize(multiplier=np.int32([1 << 30])), graph.input((1, 4000)))
    assert planner(graph.model()).fastest().arena_bytes == 4000


def test_one_branch_is_finished_before_the_next_starts():
    rng, graph = np.random.default_rng(0), Graph()
    x = graph.input((1, 1, 1, 4))
    for wide in [graph.add(layers.conv(rng, 4, 1000, (1, 1)), x) for _ in range(4)]:
        graph.add(layers.conv(rng, 1000, 4, (1, 1)), wide)
    assert planner(graph.model()).fastest().arena_bytes < 3200  # one tensor, and its widened copy


def test_a_budget_keeps_room_for_the_stack_or_says_that_it_cannot():
    model = chain(3, 32, 32, 4, window=(5, 5))
    plans = planner(model)
    fastest, smallest = plans.fastest().arena_bytes, plans.smallest().arena_bytes

    def arena(budget):
        return pipeline.emit(model, pipeline.Settings(M4, ram=budget))[1].arena_bytes

    assert arena(10**6) == fastest
    assert smallest <= arena(fastest) <= fastest - backends.Backend.stack_bytes
    with pytest.warns(CapscWarning, match="stack"):
        assert arena(smallest) == smallest
    with pytest.raises(CapscError, match=f"{smallest} bytes, set by layer 'QConv"):
        arena(smallest - 1)


def test_a_long_chain_of_equal_tensors_takes_little_more_than_one():
    rng, graph = np.random.default_rng(0), Graph()
    x = graph.add(layers.conv(rng, 1, 64, (1, 1)), graph.input((1, 25, 5, 1)))
    for _ in range(4):
        x = graph.add(layers.conv(rng, 64, 64, (3, 3), groups=64, pads=(1, 1, 1, 1)), x)
        x = graph.add(layers.conv(rng, 64, 64, (1, 1)), x)
    model = graph.model()
    _, plan = pipeline.emit(model, pipeline.Settings(TARGETS["cortex-m4"], optimize="ram"))
    check_plan(model.graph, plan)
    assert plan.arena_bytes < 1.25 * 25 * 5 * 64


@pytest.mark.parametrize("by_rows", [True, False])
@pytest.mark.parametrize("read", [(0, 1), (0,), (1,), ()])
def test_each_output_of_a_layer_keeps_its_bytes_whichever_are_read(read, by_rows):
    model = running_maximum(read)
    plans = without_kernels(model, at_once=not by_rows)
    for plan in (plans.fastest(), plans.smallest()):
        check_plan(model.graph, plan)
        assert plan.lower_bound <= plan.arena_bytes


def test_a_layer_with_two_outputs_is_fused_and_the_checker_sees_its_second():
    model = running_maximum()
    plan = without_kernels(model).smallest()
    sequence, last = plan.layers[1].outputs
    assert plan.buffer(sequence).size < size_of(sequence)
    shared = {**plan.buffers, last: Buffer(plan.buffer(sequence).offset, size_of(last))}
    with pytest.raises(AssertionError, match="overwritten"):
        check_plan(model.graph, replace(plan, buffers=shared))


def test_a_running_pool_is_finished_before_a_view_with_more_rows_is_read():
    rng, graph = np.random.default_rng(0), Graph()
    x = graph.add(layers.conv(rng, 1, 64, (1, 1)), graph.input((1, 8, 8, 1)))
    pooled = graph.add(QRunningMaxPool(size=(8, 8)), x)
    graph.add(layers.conv(rng, 8, 64, (1, 1)), graph.builder.reshape(pooled, (1, 8, 1, 8)))
    model = graph.model()
    plan = without_kernels(model).smallest()
    check_plan(model.graph, plan)
    order = [group.layers[index] for group in plan.groups for index in group.schedule]
    assert order[-8:] == [plan.layers[-1]] * 8
