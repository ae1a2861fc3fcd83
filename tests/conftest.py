import pytest
from hypothesis import HealthCheck, settings

from sparsehomog import datasets
from sparsehomog._pvalues import enumeration, exact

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


@pytest.fixture
def grid_alone(monkeypatch):
    """Leave exact p-values to the grid, and spare it the long work on large ties."""
    monkeypatch.setattr(enumeration, "bracket", lambda problem: None)
    monkeypatch.setattr(exact, "EXACT_LIMIT", 1e8)
