"""The generated C of Armv7-M and RV32IMC, beyond its cells in test_matrix.py.

Those run on the Cortex-M3. The same C also runs on the host, where the sanitizers see any access
that is unaligned or outside the arena.
"""

from dataclasses import replace

import numpy as np
import pytest

from capsc.backends.common.scalar.weights import PAIR_OFFSET, is_excess
from capsc.compiler import pipeline
from capsc.ir import ops
from capsc.ir.targets import TARGETS
from support import layers, tool
from support.generators import GENERATORS
from support.integer import SANITIZERS, Graph, assert_exact, device, stimuli
from support.seeds import rng_for_test

STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror")


def bell_shaped(rng, inputs, outputs, window, **geometry):
    """A layer whose weights are spread as trained ones are, so that it multiplies pairs."""
    op = layers.conv(rng, inputs, outputs, window, largest=60, **geometry)
    weights = rng.normal(size=op.weights.shape)
    weights *= 127 / np.abs(weights).max((1, 2, 3), keepdims=True)
    plain = {"zero_point": -20, "low": -128, "high": 127}
    return replace(op, weights=np.rint(weights).astype(np.int8), **plain)


def test_a_weight_is_excess_exactly_when_its_pair_can_overflow():
    w0, w1 = (each.ravel() for each in np.mgrid[-128:128, -128:128])
    is_exact = np.ones(len(w0), bool)
    for x0 in (-128, -127, 0, 127):
        for x1 in (-128, 0, 127):
            product = (x0 + PAIR_OFFSET + (x1 << 16)) * (w1 + (w0 << 16))
            upper = product.astype(np.int32) >> 16
            is_exact &= upper + (w1 < 0) - PAIR_OFFSET * w0 == x0 * w0 + x1 * w1
    excess = is_excess(np.stack([w0, w1], axis=1).astype(np.int8))[:, 0]
    np.testing.assert_array_equal(excess, ~is_exact)
    assert not excess[w0 == 0].any(), "what is left of a pair must fit"


@pytest.mark.parametrize(("family", "optimize"), [("rv32", "speed"), ("v7m", "ram")])
def test_random_layers_are_strict_c99_and_stay_aligned_within_the_arena(family, optimize):
    rng, graph = rng_for_test(), Graph()
    for op in [ops.QConv] * 6 + [ops.QAdd, ops.QRequantize, ops.QMaxPool, ops.QRunningMaxPool]:
        GENERATORS[op](rng, graph)
    settings = {"target": replace(TARGETS["host"], family=family), "optimize": optimize}
    plan = assert_exact(
        graph.model(), "host", settings, flags=(*SANITIZERS, *STRICT), optimization="-O0"
    )
    assert any(variant.id.startswith("scalar.conv") for variant in plan.variants.values())


@pytest.mark.parametrize(("target", "flags"), [("cortex-m3", ["-U__GNUC__"]), ("rv32imc", [])])
def test_pairs_are_exact_with_excess_weights_odd_channels_and_groups(target, flags):
    """The Cortex-M3 builds the C that a compiler with no GNU extensions sees."""
    rng, graph = np.random.default_rng(0), Graph()
    for inputs, outputs, window, geometry in (
        (3, 11, (3, 3), {"pads": (1, 1, 1, 1)}),
        (1, 8, (5, 5), {"strides": (2, 2)}),
        (24, 18, (2, 2), {"groups": 2, "dilations": (1, 2)}),
        (36, 26, (1, 1), {}),
    ):
        op = bell_shaped(rng, inputs, outputs, window, **geometry)
        op.weights[0, 0, 0], op.weights[-1, -1, -1, -8:] = -128, 127
        graph.add(op, graph.input((1, 7, 23, inputs)))
    plan = assert_exact(graph.model(), target, flags=flags)
    kinds = {variant.id.rpartition("_")[0] for variant in plan.variants.values()}
    assert kinds == {"scalar.conv.pairs_im2col"}


@pytest.mark.parametrize(
    ("target", "compiler", "level", "most"),
    [("rv32imc", "zig", "-O2", 2.45), ("cortex-m3", "arm-none-eabi-gcc", "-Os", 2.5)],
)
def test_a_tile_stays_in_registers(target, compiler, level, most):
    rng, graph = np.random.default_rng(0), Graph()
    op, shape = bell_shaped(rng, 16, 16, (3, 3)), (1, 6, 26, 16)
    graph.add(op, graph.input(shape))
    model = graph.model()
    options = {"compiler": compiler if compiler == "zig" else tool(compiler), "optimization": level}
    with device(model, target, **options) as loaded:
        profile = loaded.profile([x[0].tobytes() for x in stimuli(model).values()], by_layer=False)
    assert profile.total.instructions <= most * op.macs(shape)
    assert profile.stack <= 256


@pytest.mark.parametrize("target", ["cortex-m3", "rv32imc"])
def test_a_folder_has_no_assembly_and_equal_layers_share_their_code(target):
    rng, graph = np.random.default_rng(0), Graph()
    op, x = bell_shaped(rng, 8, 8, (3, 3), pads=(1, 1, 1, 1)), graph.input((1, 6, 6, 8))
    graph.add(op, graph.add(op, x))
    program, _ = pipeline.emit(graph.model(), pipeline.Settings(TARGETS[target]))
    assert not [path for path in program.files if path.endswith(".S")]
    assert program.files["model_kernels.h"].count("_multiply(") == 1


def test_in_a_model_of_many_layers_only_the_busiest_get_code_of_their_own():
    rng, graph = np.random.default_rng(0), Graph()
    x = graph.input((1, 1, 4, 2))
    for channels in range(2, 32):
        x = graph.add(layers.conv(rng, channels, channels + 1, (1, 1)), x)
    _, plan = pipeline.emit(graph.model(), pipeline.Settings(TARGETS["rv32imc"]))
    kinds = [plan.variants[layer].id.partition(".")[0] for layer in plan.layers]
    assert kinds == ["portable"] * 10 + ["scalar"] * 20
