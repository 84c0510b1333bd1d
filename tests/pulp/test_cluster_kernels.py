"""The cluster's kernels against the reference, on the RTL. A small L1 makes small layers tile."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from capsc import runners
from capsc.backends.riscv.pulp.memory import HEADER_BYTES
from capsc.compiler import pipeline
from capsc.ir.errors import CapscWarning
from capsc.ir.ops import QAveragePool, QLength, QMaxPool, QSelect, QTable
from capsc.ir.targets import TARGETS
from support import general, layers, layers_16bit
from support.integer import Graph, assert_exact, stimuli

pytestmark = pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")
GAP8 = TARGETS["gap8"]
LIBRARY = Path(__file__).parent / "library"
STRICT = ("-std=c99", "-Wall", "-Wextra", "-Werror")


def settings_for(cores, l1=None, kernels="native"):
    """A GAP8 with `l1` bytes free."""
    chip = GAP8.cluster
    chip = replace(chip, l1_bytes=chip.l1_bytes - chip.l1_free + (l1 or chip.l1_free))
    return {"target": replace(GAP8, cluster=chip), "cores": cores, "kernels": kernels}


def check(model, cores, l1=None, kernels="native", **options):
    """Compare with the reference, on noise and on random extremes."""
    feeds = {name: samples[:2] for name, samples in stimuli(model).items()}
    assert_exact(model, "gap8", settings_for(cores, l1, kernels), feeds, **options)


def emit(model, *chip):
    return pipeline.emit(model, pipeline.Settings(**settings_for(*chip)))


def variants(model, *chip):
    """The id of the variant that each layer gets."""
    _, plan = emit(model, *chip)
    return [plan.variants[layer].id for layer in plan.layers]


def edit_cluster_c(monkeypatch, edit):
    """Have later builds compile edit(text) in place of the runtime's cluster.c."""
    load = runners.load

    def load_edited(folder, *arguments, **options):
        (path,) = folder.glob("*_cluster.c")
        text = path.read_text()
        assert edit(text) != text
        path.write_text(edit(text))
        return load(folder, *arguments, **options)

    monkeypatch.setattr(runners, "load", load_edited)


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


@pytest.mark.parametrize(
    ("cores", "l1", "generator"),
    [
        (8, 4000, layers_16bit.convs(widest=6) | layers_16bit.convs("dense", widest=6)),
        (
            3,
            4000,
            layers_16bit.convs("depthwise", widest=10) | layers_16bit.pools() | layers_16bit.sums(),
        ),
    ],
    ids=["conv", "channelwise"],
)
@layers.builds(1)
@given(data=st.data())
def test_layers_with_int16_inputs_equal_the_reference(cores, l1, generator, data):
    model = data.draw(layers.graphs(generator, 8))
    found = variants(model, cores, l1)
    assert sum(each.startswith("pulp.") for each in found) >= 8, found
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
    model = graph.model()

    def cores(l1):
        (variant,) = variants(model, 8, l1)
        return int(re.fullmatch(r"pulp\.routing\.chunk_\d+_cores_(\d)", variant)[1])

    assert 1 < cores(None) < cores(1 << 20)
    check(model, 8)


@pytest.mark.parametrize(
    ("l1", "variant"),
    [(4000, r"tile_\d+x12x4\w*"), (1500, r"tile_1x\dx4_single_buffered")],
)
def test_a_small_l1_cuts_a_convolution_into_tiles(l1, variant):
    graph = Graph()
    graph.add(layers.conv(np.random.default_rng(0), 12, 10, (3, 3)), graph.input((1, 13, 14, 12)))
    model = graph.model()
    assert re.fullmatch(rf"pulp\.conv\.{variant}", *variants(model, 8, l1))
    check(model, 8, l1)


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
    ("optimization", "flags", "form"),
    [
        ("-O0", [], "INSN"),
        ("-Os", [], "INSN"),
        ("-O3", [], "INSN"),
        ("-O2", ["-D__pulp__"], "BUILTINS"),
        ("-O2", ["-U__riscv", "-D__riscv__"], "plain C"),
    ],
)
def test_each_form_of_the_intrinsics_is_clean_c99_and_exact(monkeypatch, optimization, flags, form):
    guards = "".join(
        f"#if defined(MODEL_RT_XP_{each}) != {int(each == form)}\n#error wrong form\n#endif\n"
        for each in ("INSN", "BUILTINS")
    )
    edit_cluster_c(monkeypatch, lambda text: text + guards)
    check(every_kernel(), 4, optimization=optimization, flags=[*STRICT, *flags])


@pytest.mark.parametrize(("cores", "l1"), [(3, 660), (8, None)])
def test_every_other_op_equals_the_reference_in_l2_and_in_l1(cores, l1):
    rng, graph = np.random.default_rng(cores), Graph()
    for add_layer in 2 * general.LAYERS:
        add_layer(rng, graph)
    graph.add(QSelect(kept=rng.random(33) < 0.6, size=5), graph.input((1, 33, 5)))
    with warnings.catch_warnings(action="ignore", category=CapscWarning):
        check(graph.model(), cores, l1)


@pytest.mark.parametrize(("l1", "is_in_l1"), [(660, False), (None, True)])
def test_a_portable_kernel_works_in_l1_only_if_its_tensors_fit(l1, is_in_l1):
    graph = Graph()
    graph.add(QSelect(kept=np.arange(33) < 20, size=5), graph.input((1, 33, 5)))
    program, _ = emit(graph.model(), 8, l1)
    assert (program.l1_bytes >= HEADER_BYTES + (33 + 20) * 5) == is_in_l1


def test_a_dense_layer_whose_weights_overflow_l1_reads_them_in_l2():
    graph = Graph()
    graph.add(layers.conv(np.random.default_rng(0), 1500, 9, (1, 1)), graph.input((1, 1, 2, 1500)))
    model = graph.model()
    assert variants(model, 8, 4000)[0].endswith("_weights_in_l2")
    assert not variants(model, 8)[0].endswith("_weights_in_l2")
    check(model, 8, 4000)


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


def long_transfers():
    """A convolution whose rows lie 33,200 bytes apart, and a selection that fetches 36,000."""
    rng, graph = np.random.default_rng(0), Graph()
    graph.add(layers.conv(rng, 4, 4, (3, 1), strides=(1, 4200)), graph.input((1, 3, 8300, 4)))
    graph.add(QSelect(kept=np.arange(40) == 39, size=900), graph.input((1, 40, 900)))
    return graph.model()


def test_transfers_beyond_the_dmas_limit_are_cut_up():
    check(long_transfers(), 2)


@pytest.mark.parametrize(
    ("limit", "fault"), [("DMA_LIMIT", "stride 33200"), ("DMA_PIECE", "size 36000")]
)
def test_those_transfers_would_fail_if_they_were_not_cut_up(monkeypatch, limit, fault):
    edit_cluster_c(monkeypatch, lambda text: re.sub(rf"{limit} = \d+", f"{limit} = 65528", text))
    with pytest.raises(runners.RunError, match=f"{fault}.* the limit is 32767"):
        check(long_transfers(), 2)


@pytest.mark.parametrize(("cores", "l1"), [(8, 12000)])
@layers.builds(2)
@given(model=layers.graphs(layers.convs(widest=6), 8))
def test_calls_into_pulp_nn_equal_the_reference(cores, l1, model):
    assert any(each.startswith("pulp_nn.") for each in variants(model, cores, l1, "pulp-nn"))
    check(model, cores, l1, "pulp-nn", library=LIBRARY)
