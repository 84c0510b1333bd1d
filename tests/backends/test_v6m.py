"""The Armv6-M kernels, at extremes that the random layers of test_matrix.py do not reach."""

import re
from dataclasses import replace

import numpy as np
import pytest

from capsc.backends import backend_for
from capsc.compiler import pipeline
from capsc.ir.ops import QAdd, QConv
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from support import layers, layers_16bit
from support.generators import GENERATORS
from support.integer import Graph, assert_exact, device, reference_outputs, stimuli
from support.plain_plan import plan_plainly
from support.spread import kind_of, spread

TARGET = "cortex-m0plus"


@pytest.fixture(autouse=True)
def plain_plans(monkeypatch):
    plan_plainly(monkeypatch)


def kinds(plan):
    return [kind_of(plan.variants[layer]) for layer in plan.layers]


def filled(rng, shape, weights, **geometry):
    """A layer with those weights, repeated, whose int16 results show every step of the sums."""
    op = layers.conv(rng, shape[3] * geometry.get("groups", 1), shape[0], shape[1:3], **geometry)
    multiplier = np.full(shape[0], 2**32 // np.prod(shape[1:]) // 2 - 1, np.int32)
    whole = {"bits": 16, "low": -32768, "high": 32767, "zero_point": 0, "shift": 0}
    weights = np.resize(np.int8(weights), shape)
    return replace(op, weights=weights, multiplier=multiplier, bias=0 * op.bias, **whole)


def test_weights_of_minus_128_share_a_multiply_with_any_but_their_like():
    rng, graph = np.random.default_rng(0), Graph()
    for weights in ([-128, -127], [127, -128], [127], [-128]):
        graph.add(filled(rng, (4, 1, 2, 2), weights), graph.input((1, 1, 24, 2)))
        taps = filled(rng, (3, 2, 1, 1), weights, groups=3)
        graph.add(taps, graph.input((1, 2, 9, 3)))
    found = kinds(assert_exact(graph.model(), TARGET))
    assert found[0::2] == [*["v6m.conv.pairs.im2col"] * 3, "v6m.conv.shifts.im2col"]
    assert set(found[1::2]) == {"v6m.conv.depthwise.im2col"}


def test_every_entry_into_the_unrolled_loops_is_exact_and_layers_share_them():
    """Each layer has another depth, and so skips another number of steps."""
    rng, graph = np.random.default_rng(0), Graph()
    same = {"shift": 0, "zero_point": 3, "low": -128, "high": 127}
    x = graph.input((1, 1, 12, 4))
    for inputs in range(4, 72, 4):
        x = graph.add(replace(layers.conv(rng, inputs, inputs + 4, (1, 1)), **same), x)
    x = graph.input((1, 1, 1, 8))
    for inputs in range(8, 17):
        x = graph.add(replace(layers.conv(rng, inputs, inputs + 1, (1, 1)), **same), x)
    model = graph.model()
    found = kinds(assert_exact(model, TARGET))
    assert found.count("v6m.conv.pairs.im2col") >= 16 and found.count("v6m.conv.in_place") >= 9
    program, _ = pipeline.emit(model, pipeline.Settings(TARGETS[TARGET]))
    assert program.files["model_kernels.S"].count("two MACs to") == 1


def test_layers_too_wide_for_an_immediate_are_exact():
    rng, graph = np.random.default_rng(0), Graph()
    graph.add(layers.conv(rng, 301, 5, (3, 2), strides=(1, 2)), graph.input((1, 3, 13, 301)))
    graph.add(layers.conv(rng, 3, 1100, (1, 1)), graph.input((1, 1, 5, 3)))
    graph.add(layers.conv(rng, 600, 600, (2, 2), 16, groups=600), graph.input((1, 2, 4, 600)))
    graph.add(layers.conv(rng, 5, 5, (7, 9), groups=5), graph.input((1, 7, 11, 5)))
    assert all(kind.startswith("v6m.") for kind in kinds(assert_exact(graph.model(), TARGET)))


def test_rounding_is_exact_for_the_largest_sums_and_multipliers():
    """Sums of up to 2^31, where the middle products of the halves do not add up in 32 bits."""
    graph, whole = Graph(), {"bits": 16, "low": -32768, "high": 32767}
    x, y = layers_16bit.source(graph, (1, 300)), layers_16bit.source(graph, (1, 300))
    for weights, multiplier in (
        ((32767, 32767), 0xFFFF),
        ((32767, -32767), 0x1FFFF),
        ((1, 1), 0x7FFFFFFF),
        ((1, 0), 0x7FFDFFFF),
        ((1, -1), 0x40000000),  # a quarter of the results are ties
    ):
        graph.add(QAdd(weights=weights, multiplier=np.int32([multiplier]), **whole), x, y)
    assert_exact(graph.model(), TARGET)


@pytest.mark.parametrize("kernels", ["native", "portable"])
def test_no_op_calls_the_librarys_long_multiply(kernels):
    """The portable build gets just the ops for which the native one has other kernels."""
    native, backend = backend_for(TARGETS[TARGET]), backend_for(TARGETS[TARGET], kernels)
    tuned = {op for k in native.kernels() if not k.name.startswith("portable.") for op in k.ops}
    ops = GENERATORS.keys() if kernels == "native" else tuned
    model = spread(backend, [kernel for kernel in backend.kernels() if set(kernel.ops) <= ops])
    assert len({type(layer.op) for layer in layers_of(model.graph)}) >= 0.75 * len(ops)
    feeds = {name: samples[:1] for name, samples in stimuli(model).items()}
    with device(model, TARGET, {"kernels": kernels}) as loaded:
        outputs = loaded.run([samples[0].tobytes() for samples in feeds.values()])
        symbols = loaded._plain.machine._image.symbols
    assert outputs == [y.tobytes() for y in reference_outputs(model, feeds)]
    assert not [name for name in symbols if re.search("lmul|muldi", name)]


def test_the_least_scratch_is_no_more_than_the_portable_kernels():
    rng, graph = np.random.default_rng(0), Graph()
    for _ in range(60):
        GENERATORS[QConv](rng, graph)
    tuned, portable = (backend_for(TARGETS[TARGET], kernels) for kernels in ("native", "portable"))
    for layer in layers_of(graph.builder.graph):
        least = [min(v.scratch_bytes for v in each.variants(layer)) for each in (tuned, portable)]
        assert least[0] <= least[1]


def test_a_mac_of_a_wide_convolution_takes_about_two_instructions():
    graph = Graph()
    op = layers.conv(np.random.default_rng(0), 32, 8, (3, 3))
    graph.add(op, graph.input((1, 3, 34, 32)))
    with device(graph.model(), TARGET) as loaded:
        instructions = loaded._plain.machine.measure().total.instructions
    assert instructions < 2.2 * 32 * op.weights.size
