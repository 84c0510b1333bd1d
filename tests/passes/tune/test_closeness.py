"""Error is measured against what varies, and called poor only when it surely is."""

import numpy as np
import pytest

from capsc.ir.outputs import Output
from capsc.passes.tune.closeness import Meter, compare
from capsc.passes.tune.weighing import Weighing


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def measure(got, wanted, kind="values", has_scores=False):
    output = Output("y", wanted.shape[1:], kind, 0, has_scores)
    return compare([output], [got], [wanted])[0]


def rounded(y, step):
    return np.rint(y / step) * step


def test_an_offset_does_not_hide_the_error():
    y = 1013 + normal(200, 1)
    result = measure(rounded(y, 4), y)
    assert result.is_poor and result.snr_db < 3
    assert result.worst_channel is None and result.changed is None


def test_a_loud_channel_does_not_hide_a_quiet_one():
    y = normal(100, 3, 4, 4) * np.reshape([50, 0.2, 50], (3, 1, 1))
    result = measure(rounded(y, 1), y)
    assert result.snr_db > 40 and result.is_poor
    assert (result.worst_channel, round(result.lowest_db)) == (1, 0)


def test_a_constant_channel_is_passed_over():
    y = normal(100, 3) * [1, 0, 1] + 0.37
    result = measure(rounded(y, 0.03), y)
    assert not result.is_poor and result.worst_channel != 1


@pytest.mark.parametrize(("step", "is_poor"), [(1 / 256, False), (1.25, True)])
def test_a_rare_class_is_told_from_a_lost_score(step, is_poor):
    y = np.random.default_rng(0).uniform(size=(100, 2)) * [1, 0.004] + [0, 0.03]
    got = np.column_stack([y[:, 0], rounded(y[:, 1], step)])
    assert measure(got, y, has_scores=True).is_poor == is_poor
    assert measure(got, y).is_poor, "only a score has a full scale to be small against"


def test_one_sample_is_never_poor_and_is_measured_about_zero():
    result = measure(np.array([[2.0, 0]]), np.array([[1.0, 2]]), "classes")
    assert (result.is_poor, result.varies, result.snr_db, result.changed) == (False, False, 0, 1)


@pytest.mark.parametrize("count", [2, 4, 10, 30])
def test_a_small_sample_seldom_cries_wolf(count):
    wanted, noise = normal(100, count, 10), normal(100, count, 10, seed=1) * 10 ** (-30 / 20)
    assert sum(measure(y + e, y).is_poor for y, e in zip(wanted, noise, strict=True)) <= 3


def test_just_under_the_limit_is_always_caught_with_enough_samples():
    wanted, noise = normal(100, 200, 1), normal(100, 200, 1, seed=1) * 10 ** (-19 / 20)
    assert all(measure(y + e, y).is_poor for y, e in zip(wanted, noise, strict=True))


def test_an_outlier_does_not_pass_for_signal():
    y = normal(200, 2)
    y[7] = 300
    assert measure(rounded(y, 1.2), y).is_poor


@pytest.mark.parametrize(("changed", "count", "is_poor"), [(1, 8, 0), (4, 100, 0), (7, 100, 1)])
def test_changes_of_class_count_beyond_chance(changed, count, is_poor):
    y = np.where(np.arange(count) % 2, 0.9, 0.1)[:, None]
    y[:changed] = 0.5005
    got = np.where(y == 0.5005, 0.5, y)
    result = measure(got, y, "binary", has_scores=True)
    assert (result.changed, result.is_noisy, result.is_poor) == (changed, False, is_poor)
    assert not measure(got, y).is_poor


def test_batches_give_the_same_figures_as_the_whole():
    y = np.sort(normal(90, 3, 5) * 4 + 1e4, axis=0)
    meter = Meter(Output("y", (3, 5), channel_axis=0))
    for part in np.split(y, [1, 40]):
        meter.add(rounded(part, 0.5), part)
    assert meter.result() == measure(rounded(y, 0.5), y)


def test_nan_in_the_float_model_gives_no_figure():
    result = measure(np.zeros((3, 2)), np.full((3, 2), np.nan))
    assert (result.snr_db, result.is_poor) == (None, False)


def test_tuning_weighs_each_channel_by_its_own_variance():
    y = normal(100, 2) * [100, 0.1] + 500
    weighing = Weighing([Output("y", (2,), channel_axis=0)], [y])
    loud, quiet = (weighing.noise([y + error], [y]) for error in ([1, 0], [0, 0.01]))
    assert quiet == pytest.approx(100 * loud, rel=0.5)
