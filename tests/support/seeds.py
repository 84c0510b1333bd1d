"""Random numbers that differ from test to test, and are the same on every run.

CAPSC_TEST_SEED=N gives every test other examples. CAPSC_TEST_ROUNDS=N gives it N times as many.
"""

import os
import zlib

import numpy as np

SEED = int(os.environ.get("CAPSC_TEST_SEED", "0"))
ROUNDS = int(os.environ.get("CAPSC_TEST_ROUNDS", "1"))


def rng_for_test(*numbers):
    """Seeded by `numbers` and by the running test's name, which includes its parameters."""
    name = os.environ.get("PYTEST_CURRENT_TEST", "").partition("::")[2]
    return np.random.default_rng([SEED, zlib.crc32(name.encode()), *numbers])


def pick(rng, *options):
    return options[rng.integers(len(options))]
