import pytest
from hypothesis import HealthCheck, settings

from sparsehomog import datasets

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def trials():
    return datasets.load_rosiglitazone()


@pytest.fixture
def arm(trials):
    def columns(outcome, side):
        return trials[f"{outcome}_{side}"], trials[f"nobs_{side}"]

    return columns
