import os

from hypothesis import HealthCheck, settings

os.environ["CAPSC_CHECK_PASSES"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
