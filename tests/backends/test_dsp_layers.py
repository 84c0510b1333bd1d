"""The DSP cores' dense, depthwise and routing kernels, on paths that random layers seldom take."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from capsc.backends.arm.dsp import Dsp
from capsc.backends.arm.dsp.dense_weights import BYTES, Matrix
from capsc.compiler import pipeline
from capsc.ir.boards import BOARDS
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from support import layers, layers_16bit
from support.integer import Graph, assert_exact, device, stimuli
from support.seeds import ROUNDS, pick, rng_for_test


@pytest.fixture
def prefer(monkeypatch):
    """Leaves a layer only the variants whose id ends so, if it has any."""
    offered = Dsp.variants

    def choose(ending):
        def variants(backend, layer):
            found = offered(backend, layer)
            return [each for each in found if each.id.endswith(ending)] or found

        monkeypatch.setattr(Dsp, "variants", variants)

    return choose


def chosen(plan, ending):
    return sum(variant.id.endswith(ending) for variant in plan.variants.values())


def uneven_dense(rng, inputs, outputs, bits=8):
    """Its channels need from 4 to 8 bits, and the extremes of each width occur."""
    op = layers.conv(rng, inputs, outputs, (1, 1), bits, largest=128)
    weights = op.weights >> rng.choice(np.int8([0, 2, 2, 3, 3, 4, 4]), (outputs, 1, 1, 1))
    return replace(op, weights=np.maximum(weights, -127))


def overflowing_dense(rng, inputs, weight, **fields):
    """Inputs at an extreme make sums too large for the upper fields."""
    op = layers.conv(rng, inputs, 11, (1, 1), largest=abs(weight), **fields)
    weights = op.weights.copy()
    weights[1::2], weights[2::4] = weight, ~weight
    multiplier = np.full(11, (1 << 31) // abs(weight) // inputs, np.int32)
    limits = {"shift": 0, "zero_point": 0, "low": -128, "high": 127}
    return replace(op, weights=weights, multiplier=multiplier, input_zero_point=-128, **limits)


@pytest.mark.parametrize("variant", ["widened", "in_place"])
def test_narrow_channels_and_long_sums_are_exact(prefer, variant):
    rng, graph = rng_for_test(), Graph()
    ops = [uneven_dense(rng, 200, 131), uneven_dense(rng, 136, 300, bits=16)]
    ops += [overflowing_dense(rng, 1028, weight) for weight in (126, -128)]
    ops += [overflowing_dense(rng, 1100, -16), overflowing_dense(rng, 1212, -8, weight_bits=4)]
    for op in ops:
        graph.add(op, graph.input((1, 1, 1, op.weights.shape[3])))
    prefer(variant)
    assert chosen(assert_exact(graph.model(), "cortex-m4"), variant) == len(ops)


def test_every_layout_of_a_dense_layer_has_each_channel_once_in_a_field_that_holds_it():
    matrix = Matrix(uneven_dense(rng_for_test(), 40, 131), centre=0)
    layouts = list(matrix.layouts())
    assert len({run.fields for runs in layouts for run in runs} - {BYTES}) == 3
    for runs in layouts:
        channels = np.concatenate([run.channels.ravel() for run in runs])
        assert sorted(channels[channels >= 0]) == list(range(131))
        for run in runs:
            weights = matrix.weights[run.channels] >> np.array(run.fields)[:, None] - 1
            assert set(weights[run.channels >= 0].ravel()) <= {-1, 0}


def test_narrow_channels_take_less_flash():
    op, graph = uneven_dense(rng_for_test(), 256, 128), Graph()
    graph.add(op, graph.input((1, 1, 1, 256)))
    program, _ = pipeline.emit(graph.model(), pipeline.Settings(TARGETS["cortex-m4"]))
    assert sum(program.weight_bytes.values()) < 0.8 * op.weights.size


@pytest.mark.parametrize("target", ["cortex-m33", *["cortex-m4"] * (ROUNDS - 1)])
def test_3x3_depthwise_layers_are_exact_at_every_edge(prefer, target):
    rng, graph = rng_for_test(), Graph()
    edges = list(itertools.product((1, 2), (-1, 0, 1, 2), (0, 1, 2)))
    for stride, left, right in edges:
        input_bits, width = pick(rng, 8, 8, 16), pick(rng, 4, 5, 6, 11, 26, 39)
        channels = pick(rng, 4, 4, 8, 12) if len(graph.builder.graph) else 4400 // width // 4 * 4
        geometry = {"strides": (pick(rng, 1, 2), stride), "pads": (1, left, pick(rng, 0, 1), right)}
        op = layers.conv(rng, channels, channels, (3, 3), pick(rng, 8, 16), 128, groups=channels)
        if input_bits == 16:
            op = replace(op, input_bits=16, input_zero_point=0, multiplier=op.multiplier >> 7)
        graph.add(replace(op, **geometry), graph.input((1, 3, width, channels), input_bits))
    prefer("planes")
    assert chosen(assert_exact(graph.model(), target), "planes") >= len(edges) - 4


def test_long_blocks_and_even_passes_of_routing_are_exact(prefer):
    rng, graph = rng_for_test(), Graph()
    cases = [((33, 3, 6, 4), 8), ((70, 2, 9, 5), 8), ((50, 1, 2, 2), 8), ((36, 3, 5, 3), 4)]
    for (sizes, bits), shared in zip(cases, (False, False, True, False), strict=True):
        op = layers.integer_routing(layers.float_routing(rng, sizes, shared), sizes[0], bits=bits)
        graph.add(op, graph.input((1, sizes[0], sizes[3])))
    prefer("block_32")
    assert chosen(assert_exact(graph.model(), "cortex-m4"), "block_32") == len(cases)


@pytest.mark.parametrize("target", ["cortex-m33", "cortex-m7"] * ROUNDS)
def test_scheduled_kernels_are_exact(target):
    rng, graph = rng_for_test(), Graph()
    kinds = [layers.denses(), layers.convs(depthwise=True), layers.routings(), layers.squashes()]
    kinds += [layers.pools(), layers.sums(), layers_16bit.convs("depthwise", widest=10)]
    for kind in kinds * 2:
        kind(rng, graph)
    assert_exact(graph.model(), target)


def cycles_for_each_mac(op, shape, board):
    graph = Graph()
    graph.add(op, graph.input(shape))
    model = graph.model()
    inputs = [feed[0].tobytes() for feed in stimuli(model).values()]
    with device(model, BOARDS[board].target, optimization="-O3") as loaded:
        cycles = loaded.profile(inputs, by_layer=False, board=BOARDS[board]).total.cycles
    return cycles / layers_of(model.graph)[0].op.macs(shape)


def plain(op):
    return replace(op, shift=0, zero_point=-128, low=-128, high=127)


@pytest.mark.parametrize(
    ("board", "weight_bits", "limit"),
    [("nucleo-l4r5zi", 8, 1.8), ("nucleo-l4r5zi", 4, 1.6), ("nucleo-h7a3zi", 8, 0.85)],
)
def test_a_dense_layer_keeps_its_speed_on_flash_that_waits(board, weight_bits, limit):
    rng, largest = np.random.default_rng(0), (1 << weight_bits - 1) - 1
    op = layers.conv(rng, 256, 96, (1, 1), largest=largest, weight_bits=weight_bits)
    assert cycles_for_each_mac(plain(op), (1, 1, 1, 256), board) < limit


def test_a_depthwise_layer_keeps_its_speed_on_flash_that_waits():
    op = layers.conv(np.random.default_rng(0), 32, 32, (3, 3), groups=32, pads=(1, 1, 1, 1))
    assert cycles_for_each_mac(plain(op), (1, 6, 24, 32), "nucleo-l4r5zi") < 2.25
