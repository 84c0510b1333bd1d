"""The logarithms of loop nests against real arithmetic, and the proof of no overflow."""

import numpy as np
import pytest

from capsc.ir.nest import logarithms
from capsc.ir.nest.builder import ProgramBuilder
from capsc.ir.nest.logarithms import OCTAVE
from support.seeds import rng_for_test


def test_decay_is_within_two_parts_in_10000():
    x = np.arange(0, 8 * OCTAVE, 3)
    assert np.abs(logarithms.decay(x) / 2 ** (30 - x / OCTAVE) - 1).max() < 2e-4
    assert logarithms.decay(np.array([0, 31 * OCTAVE, 1 << 30])).tolist() == [1 << 30, 0, 0]


def test_log2_holds_at_every_size():
    x = np.ceil(2 ** rng_for_test().uniform(0, 61, 10000)).astype(np.int64)
    x = np.concatenate([x, (1 << np.arange(1, 62)) - 1])
    assert np.abs(logarithms.log2(x) / OCTAVE - np.log2(x)).max() < 2e-4
    assert (logarithms.log2(np.array([0, -5])) == logarithms.LOG_OF_ZERO).all()


def test_scale_rounds_and_saturates():
    rng, limit = rng_for_test(), 1 << 20
    x = (rng.choice([-1, 1], 10000) * 2 ** rng.uniform(-1, 61, 10000)).astype(np.int64)
    power = rng.integers(-70 * OCTAVE, 30 * OCTAVE, 10000)
    wanted = np.clip(x * 2 ** (power / OCTAVE), -limit, limit)
    assert (np.abs(logarithms.scale(x, power, limit) - wanted) <= 0.5 + 2e-4 * abs(wanted)).all()


def test_an_instruction_that_could_overflow_is_refused():
    builder = ProgramBuilder([4])
    x = builder.input(0, (-32768, 32767), 0, {0: 1})
    square = builder.apply("mul", x, x)
    with pytest.raises(OverflowError):
        builder.apply("add", square, square)
    wide = builder.apply("mul", square, x)
    with pytest.raises(OverflowError):
        builder.apply("mul", wide, x)
