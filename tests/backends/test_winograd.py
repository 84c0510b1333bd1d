"""The Toom-Cook convolution: its algebra, and each form of its kernel against the reference."""

import math
from dataclasses import replace

import numpy as np
import pytest

from capsc.backends.arm.dsp import Dsp
from capsc.backends.arm.dsp.winograd.algebra import MOST_POINTS, toom_cook
from capsc.compiler import pipeline
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from support import layers
from support.integer import Graph, assert_exact, stimuli
from support.networks import chain
from support.plain_plan import plan_plainly
from support.seeds import ROUNDS, rng_for_test
from support.winograd import force, random_tilings, tilings

SIZES = [(m, r) for r in range(2, 6) for m in range(2, min(MOST_POINTS + 2 - r, 7))]


def assert_exact_by_winograd(model, target, ram=1 << 24, **options):
    plan = assert_exact(model, target, {"ram": ram}, **options)
    assert all("winograd" in variant.id for variant in plan.variants.values())


@pytest.mark.parametrize(("outputs", "taps"), SIZES)
def test_the_matrices_give_the_filter_times_the_scale(outputs, taps):
    f = toom_cook(outputs, taps)
    each_product = np.einsum("op,p,pt,pi->oti", f.output, f.point_factors, f.weights, f.inputs)
    o, t, i = np.indices(each_product.shape)
    np.testing.assert_array_equal(each_product, f.scale * (i == o + t))
    assert f.odd_inverse * f.scale % (1 << 32) == 1 << f.scale_bits


@pytest.mark.parametrize("number", range(ROUNDS))
@pytest.mark.parametrize("target", ["cortex-m4", "cortex-m7"])
def test_any_tiling_of_any_layer_equals_the_reference(target, number, monkeypatch):
    assert_exact_by_winograd(random_tilings(monkeypatch, rng_for_test(), 10), target)


def test_each_algorithm_is_exact_at_the_extremes_of_its_operands(monkeypatch):
    """Weights and inputs at the rails, with random signs, drive the transforms furthest."""
    rng, graph, wanted = rng_for_test(), Graph(), {}
    for outputs, taps in SIZES:
        op = layers.conv(rng, 4, 4, (taps, 1), bits=16)
        for bits, rails in [(8, [-128, 127]), (4, [-7, 7])][: 1 + (outputs == 2)]:
            weights = rng.choice(np.int8(rails), op.weights.shape)
            x = graph.input((1, outputs + taps, 40, 4))
            y = graph.add(replace(op, weights=weights, weight_bits=bits), x)
            wanted[y] = f"winograd_{outputs}_{taps}_down"
    force(monkeypatch, lambda found, x: next(v for v in found if wanted[x.output] in v.id))
    plan_plainly(monkeypatch)
    assert_exact_by_winograd(graph.model(), "cortex-m33", ram=None)


def test_4_bit_weights_take_half_the_flash_and_no_more_time():
    op, cycles, sizes = layers.conv(rng_for_test(), 32, 32, (3, 3), largest=7), {}, {}
    for bits in (8, 4):
        graph = Graph()
        graph.add(replace(op, weight_bits=bits), graph.input((1, 14, 26, 32)))
        settings = pipeline.Settings(TARGETS["cortex-m4"], ram=1 << 24)
        program, plan = pipeline.emit(graph.model(), settings)
        (variant,) = plan.variants.values()
        assert "winograd" in variant.id
        cycles[bits], sizes[bits] = variant.cycles, sum(program.weight_bytes.values())
    assert sizes[8] - sizes[4] == op.weights.size // 2
    assert cycles[4] < 1.02 * cycles[8]


def test_a_scratch_beyond_the_reach_of_an_offset_is_exact(monkeypatch):
    rng, graph = rng_for_test(), Graph()
    graph.add(layers.conv(rng, 128, 4, (3, 3), strides=(1, 3)), graph.input((1, 7, 144, 128)))
    model = graph.model()
    force(monkeypatch, lambda found, _: max(found, key=lambda v: (v.block_rows, v.scratch_bytes)))
    feeds = {name: samples[:1] for name, samples in stimuli(model).items()}
    assert_exact_by_winograd(model, "cortex-m7", feeds=feeds)


def test_a_sum_too_large_to_scale_keeps_to_the_algorithms_with_no_scale():
    rng, graph = rng_for_test(), Graph()
    op = layers.conv(rng, 12_000, 4, (3, 1))
    op = replace(op, weights=np.full_like(op.weights, 127))
    graph.add(op, graph.input((1, 10, 4, 12_000)))
    assert 1 << 29 < 128 * 127 * math.prod(op.weights.shape[1:]) < 1 << 30
    assert {v.block_rows for v in tilings(layers_of(graph.builder.graph)[0])} == {2, 3}


def test_fused_layers_take_it_by_default_and_not_to_save_ram():
    model = chain(4, 16, 16, 4, size=18)
    plan = assert_exact(model, "cortex-m4")
    middle = plan.layers[1]
    assert "winograd" in plan.variants[middle].id
    direct = [v for v in Dsp(TARGETS["cortex-m4"]).variants(middle) if "winograd" not in v.id]
    assert plan.variants[middle].cycles < 0.9 * min(variant.cycles for variant in direct)
    _, small = pipeline.emit(model, pipeline.Settings(TARGETS["cortex-m4"], optimize="ram"))
    assert all(variant.block_rows == 1 for variant in small.variants.values())
