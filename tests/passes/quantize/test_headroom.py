"""Ranges from few samples leave room for the inputs that calibration did not see."""

import numpy as np

from capsc.passes.quantize.calibrate.extremes import ENOUGH_SAMPLES, Extremes


def ranges(samples, headroom=True):
    """From [samples, tensors, values]."""
    extremes = Extremes(samples.shape[1])
    for sample in samples:
        extremes.add(sample)
    return np.array(extremes.ranges(headroom))


def test_headroom_halves_the_error_on_new_samples():
    rng = np.random.default_rng(0)
    seen, new = rng.laplace(size=(32, 100, 4)), rng.laplace(size=(2000, 1))

    def error(limits):
        low, high = limits.T
        return np.mean(
            np.square(new - np.clip(new, low, high)) + np.square((high - low) / 255) / 12
        )

    assert error(ranges(seen)) < error(ranges(seen, headroom=False)) / 2


def test_enough_samples_and_large_tensors_keep_what_was_seen():
    rng = np.random.default_rng(0)
    for shape in ((ENOUGH_SAMPLES, 1, 4), (32, 1, 20_000)):
        x = rng.normal(size=shape)
        assert ranges(x).tolist() == [[x.min(), x.max()]]


def test_an_end_that_is_reached_stays_and_none_crosses_zero():
    x = np.random.default_rng(0).normal(size=(16, 1, 1))
    relu, positive, negative = ranges(np.hstack([np.maximum(x, 0), np.exp(x), -np.exp(x)]))
    assert relu[0] == 0
    assert 0 < positive[0] < np.exp(x).min()
    assert -np.exp(x).min() < negative[1] < 0


def test_one_outlier_gets_little_headroom():
    x = np.random.default_rng(0).normal(size=(32, 1, 4))
    x[3] *= 100
    assert np.ptp(ranges(x)) < 1.02 * np.ptp(x)
