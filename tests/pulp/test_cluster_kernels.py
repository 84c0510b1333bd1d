"""The cluster's kernels against the reference, on the RTL. A small L1 makes small layers tile."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from capsc.ir.errors import CapscWarning
from capsc.ir.ops import QAveragePool, QLength, QMaxPool, QSelect, QTable
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from support import general, layers
from support.integer import Graph, assert_exact, stimuli

pytestmark = pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")
GAP8 = TARGETS["gap8"]
LIBRARY = Path(__file__).parent / "library"
STRICT = ("-std=c99", "-Wall", "-Wextra", "-Werror")


def check(model, cores, l1=None, kernels="native", **options):
    """With `l1` bytes free, on noise and on random extremes."""
    chip = GAP8.cluster
    chip = replace(chip, l1_bytes=chip.l1_bytes - chip.l1_free + (l1 or chip.l1_free))
    settings = {"target": replace(GAP8, cluster=chip), "cores": cores, "kernels": kernels}
    feeds = {name: samples[:2] for name, samples in stimuli(model).items()}
    assert_exact(model, "gap8", settings, feeds, **options)


@pytest.mark.parametrize(("cores", "l1", "bits"), [(8, 6000, 8), (3, None, 8), (5, 9000, 4)])
@layers.builds(2)
@given(data=st.data())
def test_convolutions_equal_the_reference(cores, l1, bits, data):
    check(data.draw(layers.graphs(layers.convs(weight_bits=bits, widest=19), 8)), cores, l1)


@pytest.mark.parametrize(("cores", "l1"), [(8, 3000), (3, None)])
@layers.builds(2)
@given(model=layers.graphs(layers.convs(depthwise=True, widest=36), 6))
def test_depthwise_convolutions_equal_the_reference(cores, l1, model):
    check(model, cores, l1)


@pytest.mark.parametrize(("cores", "l1"), [(8, 5000), (3, None)])
@layers.builds(2)
@given(model=layers.graphs(layers.pools() | layers.sums() | layers.squashes(), 9))
def test_pools_sums_and_squashes_equal_the_reference(cores, l1, model):
    check(model, cores, l1)


@pytest.mark.parametrize(("cores", "bits"), [(8, 8), (3, 8), (2, 4)])
@layers.builds(2)
@given(data=st.data())
def test_routing_equals_the_reference(cores, bits, data):
    check(data.draw(layers.graphs(layers.routings(bits, largest=20), 5)), cores)


@pytest.mark.parametrize("dialect", [{}, {"softmax_over": "inputs", "passes": 2}])
def test_routing_takes_fewer_cores_when_their_sums_would_overflow_l1(dialect):
    source = layers.float_routing(np.random.default_rng(0), (5, 43, 16, 8), **dialect)
    graph = Graph()
    graph.add(layers.integer_routing(source, 5), graph.input((1, 5, 8)))
    check(graph.model(), 8)


def every_kernel():
    rng, graph, same = np.random.default_rng(0), Graph(), (1, 1, 1, 1)
    x = graph.add(layers.conv(rng, 3, 8, (3, 3), pads=same), graph.input((1, 5, 5, 3)))
    y = graph.add(layers.conv(rng, 8, 8, (3, 3), groups=8, pads=same), x)
    x = graph.add(layers.weighted_sum(rng), x, y)
    graph.add(QMaxPool(size=(2, 2)), x)
    divisors = layers.requantization(rng, 1000, 9, 8)
    graph.add(QAveragePool(size=(3, 3), pads=same, counted=(0, 0, 5, 5), **divisors), x)
    graph.add(layers.conv(rng, 8, 6, (2, 4), bits=16, largest=7, weight_bits=4), x)
    for bits in (8, 16):
        graph.add(QTable(table=rng.integers(-128, 128, 256).astype(f"int{bits}"), bits=bits), x)
    for bits in (8, 4):
        routing = layers.integer_routing(layers.float_routing(rng, (11, 3, 5, 6)), 11, bits=bits)
        capsules = graph.add(replace(routing, bits=16, table_shift=0), graph.input((1, 11, 6)))
    graph.add(QLength(size=5, **layers.requantization(rng, 90000, 1, 8)), capsules)
    return graph.model()


@pytest.mark.parametrize(
    ("optimization", "form"),
    [
        ("-O0", []),
        ("-Os", []),
        ("-O3", []),
        ("-O2", ["-D__pulp__"]),
        ("-O2", ["-U__riscv", "-D__riscv__"]),
    ],
)
def test_each_form_of_the_intrinsics_is_clean_c99_and_exact(optimization, form):
    check(every_kernel(), 4, optimization=optimization, flags=[*STRICT, *form])


@pytest.mark.parametrize(("cores", "l1"), [(3, 660), (8, None)])
def test_every_other_op_equals_the_reference_in_l2_and_in_l1(cores, l1):
    rng, graph = np.random.default_rng(cores), Graph()
    for add_layer in 2 * general.LAYERS:
        add_layer(rng, graph)
    graph.add(QSelect(kept=rng.random(33) < 0.6, size=5), graph.input((1, 33, 5)))
    with warnings.catch_warnings(action="ignore", category=CapscWarning):
        check(graph.model(), cores, l1)


def test_a_dense_layer_whose_weights_overflow_l1_reads_them_in_l2():
    graph = Graph()
    graph.add(layers.conv(np.random.default_rng(0), 1500, 9, (1, 1)), graph.input((1, 1, 2, 1500)))
    check(graph.model(), 8, 4000)


def test_layers_with_no_tile_that_fits_warn_and_are_exact():
    rng, graph = np.random.default_rng(0), Graph()
    graph.add(layers.conv(rng, 50, 2, (3, 3)), graph.input((1, 4, 3, 50)))
    routing = layers.integer_routing(layers.float_routing(rng, (3, 2, 2, 4)), 3)
    graph.add(routing, graph.input((1, 3, 4)))
    with pytest.warns(
        CapscWarning, match=r"needs [\d,]+ bytes of L1 .* and 900 are free"
    ) as caught:
        check(graph.model(), 8, 900)
    assert len(caught) == 2


def test_transfers_beyond_the_dmas_limit_are_cut_up():
    rng, graph = np.random.default_rng(0), Graph()
    graph.add(layers.conv(rng, 4, 4, (3, 1), strides=(1, 4200)), graph.input((1, 3, 8300, 4)))
    graph.add(QSelect(kept=np.arange(40) == 39, size=900), graph.input((1, 40, 900)))
    check(graph.model(), 2)


@pytest.mark.parametrize(("cores", "l1"), [(8, 12000)])
@layers.builds(2)
@given(model=layers.graphs(layers.convs(widest=6), 8))
def test_calls_into_pulp_nn_equal_the_reference(cores, l1, model):
    assert any(
        layer.op.bits == 8 and layer.op.dilations == (1, 1) for layer in layers_of(model.graph)
    )
    check(model, cores, l1, "pulp-nn", library=LIBRARY)
