import gc
import os

from hypothesis import HealthCheck, settings

from capsc.runners import toolchain
from support import object_cache

os.environ["CAPSC_CHECK_PASSES"] = "1"
toolchain.build = object_cache.build

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Imports and parameters live to the end, so the garbage collector need not walk them."""
    gc.freeze()
    gc.set_threshold(20_000)
