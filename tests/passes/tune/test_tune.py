"""Rounding, clipping and pruning by the calibration data, and the search over them."""

import itertools

import numpy as np
import pytest

from capsc.compiler import pipeline
from capsc.frontends import load_model
from capsc.ir import reference
from capsc.ir.data import InMemory
from capsc.ir.errors import BudgetError
from capsc.ir.ops import QConv
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from capsc.passes.quantize import quantize
from capsc.passes.quantize.calibrate.synthetic import synthetic_pictures
from capsc.passes.quantize.rounding import prune, round_weights, weight_scales
from capsc.passes.quantize.tuning import Choice, LayerTuning
from capsc.passes.tune import search
from capsc.passes.tune.clipping import clippable, clipped, histogram
from capsc.passes.tune.search import LayerCost, cheapest, with_time
from capsc.passes.tune.search_space import SearchSpace
from capsc.passes.tune.sensitivity import measure_sensitivity
from capsc.passes.tune.statistics import gather
from support import trained
from support.graphs import parse
from support.integer import assert_exact, stimuli

PACKABLE = {"second", "hidden"}


@pytest.fixture(scope="module")
def tuner():
    return trained.tuner_for(trained.cnn(), trained.pictures(150))


def finished(tuner, choices):
    return pipeline.finish(tuner.quantize(choices), choices, pipeline.Settings(TARGETS["host"]))


def ops(model):
    return {x.name: x.op for x in layers_of(model.graph) if isinstance(x.op, QConv)}


def weight_bytes(model):
    return {
        name: op.weights.size * op.weight_bits / 8 + 8 * len(op.weights)
        for name, op in ops(model).items()
    }


@pytest.fixture(scope="module")
def space(tuner):
    return SearchSpace(tuner.layers, finished(tuner, {}), PACKABLE, {})


@pytest.fixture(scope="module")
def sensitivity(tuner, space):
    return measure_sensitivity(tuner, space, lambda step: None)


def correlated(rng, count):
    """Rows of 48 inputs that vary in only 12 ways, but for a little noise."""
    mixing = np.random.default_rng(9).normal(size=(12, 48))
    return (rng.normal(size=(count, 12)) @ mixing + rng.normal(size=(count, 48)) / 4)[None]


@pytest.mark.parametrize("bits", [4, 8])
def test_gptq_rounding_beats_nearest_on_inputs_that_it_never_saw(bits):
    rng = np.random.default_rng(0)
    weights, seen, fresh = rng.normal(size=(1, 20, 48)), correlated(rng, 500), correlated(rng, 500)
    weights[..., 5] = 0
    scales = weight_scales(weights[0], bits, "affine").reshape(1, -1, 1)
    nearest, tuned = (round_weights(weights, scales, bits, rows) for rows in (None, seen))
    errors = [np.square((q * scales - weights)[0] @ fresh[0].T).sum() for q in (nearest, tuned)]
    assert errors[1] < errors[0] / 2
    assert np.abs(tuned).max() < 1 << bits - 1
    assert not tuned[..., 5].any()


def test_four_bit_scales_clip_outliers_and_pow2_ones_are_powers_of_two():
    rows = np.random.default_rng(0).laplace(size=(5, 2000))
    assert (weight_scales(rows, 4, "affine") < 0.9 * np.abs(rows).max(1) / 7).all()
    assert (np.log2(weight_scales(rows, 4, "pow2")) % 1 == 0).all()


def test_pruning_takes_the_quietest_inputs_and_the_others_make_up_for_them():
    rng = np.random.default_rng(0)
    weights, units = rng.normal(size=(1, 20, 48)), np.arange(48)[None] // 4
    loudness = np.where(np.isin(units, [2, 7]), 0.3, 1)
    seen, fresh = correlated(rng, 500) * loudness, correlated(rng, 500) * loudness
    pruned = prune(weights, units, 2, seen)
    assert set(units[~pruned.any(1)]) == {2, 7}
    cut = weights * (loudness == 1)
    errors = [np.square((w - weights)[0] @ fresh[0].T).sum() for w in (cut, pruned)]
    assert errors[1] < errors[0] / 4


def test_a_long_tail_is_clipped_and_an_even_spread_is_not():
    rng = np.random.default_rng(0)
    values = {"tail": rng.laplace(size=10**6), "even": rng.uniform(-1, 1, 10**5)}
    ranges = {name: (x.min(), x.max()) for name, x in values.items()}
    counts = {name: histogram(x, ranges[name]) for name, x in values.items()}
    narrower = clipped(ranges, counts, "affine")
    assert np.ptp(narrower["tail"]) < 0.95 * np.ptp(ranges["tail"])
    assert narrower["even"] == ranges["even"]


def test_inputs_and_outputs_are_never_clipped(tuner):
    names = clippable(tuner.model, tuner.layers)
    assert "b" in names
    assert not {"image", "scores"} & set(names)


def test_tuning_beats_plain_rounding_and_keeps_the_mean(tuner):
    narrow = {
        layer.node: LayerTuning(Choice(4)) for layer in tuner.layers if layer.name in PACKABLE
    }
    plain = quantize(tuner.model, tuner.ranges, "affine", narrow)
    tuned = tuner.quantize(dict.fromkeys(PACKABLE, Choice(4)))
    assert tuner.error(tuned) < tuner.error(plain) / 2
    drifts = [
        np.abs((tuner.outputs(model, tuner.held)[0] - tuner.held["scores"]).mean(0)).mean()
        for model in (plain, tuned)
    ]
    assert drifts[1] < drifts[0] / 2


def test_samples_that_report_the_cost_steer_nothing(tuner):
    judging = next(tuner.judging.batches(100)).inputs["image"]
    unseen = tuner.unseen["image"]
    assert (len(judging), len(unseen)) == (10, 20)
    assert not {x.tobytes() for x in judging} & {x.tobytes() for x in unseen}
    assert trained.tuner_for(trained.cnn(), trained.pictures(1)).unseen == {}


@pytest.mark.parametrize("target", ["host", "cortex-m4", "cortex-m55"])
def test_pruned_inputs_cost_neither_weights_nor_work(tuner, target):
    choices = {"second": Choice(4, 4), "hidden": Choice(4, 51), "last": Choice(8, 8)}
    model = finished(tuner, choices)
    shapes = {name: (len(op.weights), op.weights.shape[3]) for name, op in ops(model).items()}
    assert shapes == {
        "first": (12, 2),
        "depthwise": (12, 1),
        "second": (24, 12),
        "hidden": (40, 165),
        "last": (6, 40),
    }
    feeds = stimuli(model)
    in_source_layout = {"image": feeds["image"].transpose(0, 1, 4, 2, 3)}
    before = reference.evaluate(tuner.quantize(choices), in_source_layout)[0]
    assert np.array_equal(reference.evaluate(model, feeds)[0].ravel(), before.ravel())
    assert_exact(model, target)


def test_the_search_space_knows_the_size_of_each_choice(tuner, space):
    rng = np.random.default_rng(0)
    for _ in range(3):
        picks = {name: rng.integers(len(each.choices)) for name, each in space.candidates.items()}
        real = sum(weight_bytes(finished(tuner, space.choices(picks))).values())
        assert real <= space.size(picks) <= 1.1 * real
        for name in picks:
            assert space.growth(picks, name)[0] == space.size(picks | {name: 0}) - space.size(picks)
    assert space.candidates["first"].choices == space.candidates["depthwise"].choices == [Choice()]


def test_estimated_harm_is_near_the_measured(tuner, space, sensitivity):
    base = tuner.error(tuner.quantize({}))
    for name, choice in [
        ("second", Choice(8, 8)),
        ("hidden", Choice(4)),
        ("hidden", Choice(4, 108)),
    ]:
        estimate = sensitivity[name][space.candidates[name].choices.index(choice)]
        assert 0.4 < estimate / (tuner.error(tuner.quantize({name: choice})) - base) < 2.5


@pytest.mark.parametrize("share", [0.9, 0.6, 0.45, 0.3])
def test_the_greedy_picks_are_near_the_best_of_all(space, sensitivity, share):
    def total(picks):
        return sum(sensitivity[name][index] for name, index in picks.items())

    room = share * space.size(space.largest)
    every = itertools.product(*(range(len(each.choices)) for each in space.candidates.values()))
    plans = (dict(zip(space.candidates, picks, strict=True)) for picks in every)
    picks = cheapest(space, sensitivity, room)
    assert space.size(picks) <= room
    assert total(picks) <= 1.25 * min(total(each) for each in plans if space.size(each) <= room)


@pytest.mark.parametrize(
    ("extra_noise", "cycles_at_4_bits", "narrowed"),
    [(0.05, 1000, "second"), (0.05, 1500, "hidden"), (0.5, 1500, "second"), (-0.05, 500, "second")],
)
def test_time_decides_between_choices_of_about_equal_noise(
    space, extra_noise, cycles_at_4_bits, narrowed
):
    """Either layer at 4 bits makes the model fit. Only the time of "second" changes with that."""
    rounding = {"second": 1, "hidden": 1 + extra_noise}
    sensitivity = {
        name: np.array([100 * c.pruned + (c.bits == 4) * rounding.get(name, 0) for c in it.choices])
        for name, it in space.candidates.items()
    }
    plain = dict.fromkeys(PACKABLE, LayerCost(0, 1000))
    by_bits = {8: plain, 4: plain | {"second": LayerCost(0, cycles_at_4_bits)}}
    room = space.size(space.largest) - 100
    choices = space.choices(cheapest(space, with_time(space, sensitivity, by_bits, room), room))
    assert {name: c for name, c in choices.items() if c != Choice()} == {narrowed: Choice(4)}


def test_pruning_saves_time_in_a_layer_and_in_the_one_that_feeds_it(space):
    choices = space.candidates["second"].choices
    cycles = {8: {"first": 1600, "second": 3200}, 4: {"second": 4000}}
    added = dict(zip(choices, space.added_cycles("second", cycles), strict=True))
    assert [added[each] for each in (Choice(), Choice(4), Choice(8, 8))] == [0, 800, -2400]


class Costly:
    """A target on which each layer that is changed takes 700 more bytes of code."""

    def __init__(self, tuner):
        self.tuner = tuner

    def finished(self, choices):
        return finished(self.tuner, choices)

    def layer_costs(self, choices):
        sizes = weight_bytes(self.finished(choices))
        return {name: LayerCost(size, 1000) for name, size in sizes.items()}

    def flash_bytes(self, choices):
        code = 700 * sum(choice != Choice() for choice in choices.values())
        return int(code + sum(weight_bytes(self.finished(choices)).values()))


@pytest.mark.parametrize("budget", [14000, 9000, 6000])
def test_the_search_goes_by_the_measured_size_and_not_its_estimate(tuner, budget):
    sizes = Costly(tuner)
    assert sizes.flash_bytes(search(tuner, sizes, budget, {}, lambda step: None)) <= budget


def test_pinned_layers_stay_as_they_are(tuner):
    sizes, pinned = Costly(tuner), {"hidden": Choice()}
    choices = search(tuner, sizes, 14500, pinned, lambda step: None)
    assert choices["hidden"] == Choice() != choices["second"]
    with pytest.raises(BudgetError, match="that --choices leaves open"):
        search(tuner, sizes, 9000, pinned, lambda step: None)


@pytest.mark.parametrize(("classes", "count"), [(3, 12), (5, 100), (10, 100)])
def test_the_held_samples_cover_classes_that_take_turns(classes, count):
    model = load_model(parse("g (float[1, 1] x) => (float[] y) { y = Tanh(x) }"))
    labels = np.arange(count) % classes
    samples = InMemory({"x": np.float32(labels).reshape(-1, 1, 1)}, labels)
    pipeline.prepare(model, samples)
    held = gather(model, samples, {}, []).held["x"]
    assert (len(held), np.unique(held).size) == (count // 5, min(count // 5, classes))


def test_a_huge_input_gets_fewer_synthetic_pictures():
    for size, count in ((100, 64), (1 << 22, 4)):
        model = load_model(parse(f"g (float[1, {size}] x) => (float[] y) {{ y = Relu(x) }}"))
        assert synthetic_pictures(model)["x"].shape == (count, 1, size)
