"""Do k groups share one event rate? Homogeneity tests for sparse binomial data."""

from sparsehomog import datasets
from sparsehomog._inference.simulate import SimulatedPower
from sparsehomog._inference.solve import PowerSolution
from sparsehomog._input.messages import HomogeneityWarning
from sparsehomog._many import test_homogeneity_many
from sparsehomog._model import HomogeneityTest, test_homogeneity
from sparsehomog._planning import (
    power_homogeneity,
    simulate_power_homogeneity,
    solve_power_homogeneity,
)
from sparsehomog._results.result import TestResult

__version__ = "0.1.0"

__all__ = [
    "HomogeneityTest",
    "HomogeneityWarning",
    "PowerSolution",
    "SimulatedPower",
    "TestResult",
    "datasets",
    "power_homogeneity",
    "simulate_power_homogeneity",
    "solve_power_homogeneity",
    "test_homogeneity",
    "test_homogeneity_many",
]
