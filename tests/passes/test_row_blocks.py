"""Variants that make several rows at once, with made-up costs and no kernels."""

from dataclasses import replace

import numpy as np
import pytest

from capsc.ir.ops import QConv
from capsc.ir.plan import VariantCost, layers_of
from capsc.passes.memory import Planner
from support.memory import check_plan
from support.networks import chain, random_network


def planner(model, blocks, gain=0.5, contiguous=False):
    """`blocks()` gives a convolution's sizes of block. The largest saves nearly `gain`."""

    def variants(layer):
        sizes = [1, *blocks()] if isinstance(layer.op, QConv) else [1]
        cycles = {rows: round(1e4 * (1 - gain + gain / rows)) for rows in sizes}
        return [
            VariantCost(f"{n}", 8 * n, cycles[n], block_rows=n, contiguous=contiguous and n > 1)
            for n in sizes
        ]

    return Planner(model.graph, {layer: variants(layer) for layer in layers_of(model.graph)})


def block_rows(plan):
    return [plan.variants[layer].block_rows for layer in plan.layers]


@pytest.mark.parametrize("seed", range(2, 6))
def test_no_block_overwrites_a_live_byte_or_wraps_where_it_must_not(seed):
    model, rng = random_network(seed), np.random.default_rng(seed)
    plans = planner(model, lambda: rng.choice([2, 3, 4, 5], 2, False).tolist(), contiguous=seed % 2)
    fastest, smallest = plans.fastest(), plans.smallest()
    budget = (fastest.arena_bytes + smallest.arena_bytes) // 2
    between = plans.within(budget)
    for plan in (fastest, between, plans.balanced()):
        check_plan(model.graph, plan)
    assert max(block_rows(fastest)) > 1 == max(block_rows(smallest))
    assert between.arena_bytes <= budget
    assert fastest.cycles <= between.cycles <= smallest.cycles


def test_the_default_takes_blocks_within_about_twice_the_arena():
    plans = planner(chain(1, 16, 16, 16, 1, size=48), lambda: [2, 4, 16])
    default, smallest = plans.balanced(), plans.smallest()
    assert min(block_rows(default)) > 1
    assert default.arena_bytes <= 2.1 * smallest.arena_bytes < plans.fastest().arena_bytes


def test_the_default_spends_no_memory_on_a_slight_gain():
    plans = planner(chain(1, 16, 16, 16, 1, size=32), lambda: [2, 4], gain=0.002)
    assert block_rows(plans.balanced()) == [1, 1, 1, 1]


def test_the_checker_catches_a_block_in_buffers_that_were_planned_for_rows():
    model = chain(1, 16, 1)
    plan = planner(model, list).smallest()
    variants = {layer: replace(each, block_rows=2) for layer, each in plan.variants.items()}
    with pytest.raises(AssertionError, match="overwritten"):
        check_plan(model.graph, replace(plan, variants=variants))
